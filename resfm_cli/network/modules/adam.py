"""Adam and Muon. torch.optim imports torch's compiler, which takes longer than a whole fine-tuning."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor


class Adam:
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._parameters = [parameter for parameter in parameters if parameter.requires_grad]
        self._sizes = [parameter.numel() for parameter in self._parameters]
        self.moments = self._parameters[0].new_zeros(2, sum(self._sizes))
        self.steps = 0

    @torch.no_grad()
    def step(self, learning_rate: float, max_norm: float | None = None) -> None:
        """Apply the gradients and clear them. A gradient that is not finite is skipped."""
        parts = [torch.zeros_like(each) if each.grad is None else each.grad for each in self._parameters]
        gradient = torch.cat([part.flatten() for part in parts])
        for parameter in self._parameters:
            parameter.grad = None
        norm = float(torch.linalg.vector_norm(gradient))
        if not norm < float("inf"):
            return
        if max_norm is not None and norm > max_norm:
            gradient *= max_norm / norm
        self.steps += 1
        for parameter, change in zip(self._parameters, self._changes(gradient), strict=True):
            parameter.sub_(change.view_as(parameter), alpha=learning_rate)

    def _changes(self, gradient: Tensor) -> Sequence[Tensor]:
        mean = self.moments[0].lerp_(gradient, 0.1) / (1 - 0.9**self.steps)
        square = self.moments[1].lerp_(gradient.square(), 0.001) / (1 - 0.999**self.steps)
        # A dead unit's moments are zero or denormal, whose roots take the CPU many times as long.
        return mean.div_(square.clamp_(min=1e-32).sqrt_().add_(1e-8)).split(self._sizes)


class Muon(Adam):
    """Adam, but a square matrix steps along U·Vᵀ of its Nesterov momentum U·S·Vᵀ (Jordan and others, 2024).

    The step's entries have a root mean square of about one, so that one rate serves all parameters.
    """

    def _changes(self, gradient: Tensor) -> Sequence[Tensor]:
        changes = super()._changes(gradient)
        momenta = gradient.lerp(self.moments[0], 0.9).split(self._sizes)
        return [
            _orthogonalised(momentum.view_as(each)) * len(each) ** 0.5
            if each.shape == (len(each), len(each))
            else change
            for each, change, momentum in zip(self._parameters, changes, momenta, strict=True)
        ]


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Newton-Schulz steps X ← aX + (bA + cA²)X with A = XXᵀ, which bring the singular values near one."""
    matrix = matrix / (torch.linalg.matrix_norm(matrix) + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(gram.addmm(gram, gram, beta=-4.775, alpha=2.0315), matrix, beta=3.4445)
    return matrix


def decayed(learning_rate: float, done: float) -> float:
    """Constant, then falling to zero over the last 30 % of the run."""
    return learning_rate * min(1.0, (1 - done) / 0.3)

"""Adam. torch.optim imports torch's compiler on first use, which takes longer than a whole fine-tuning."""

from collections.abc import Iterable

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
        mean = self.moments[0].lerp_(gradient, 0.1) / (1 - 0.9**self.steps)
        square = self.moments[1].lerp_(gradient.square(), 0.001) / (1 - 0.999**self.steps)
        changes = (mean / (square.sqrt() + 1e-8)).split(self._sizes)
        for parameter, change in zip(self._parameters, changes, strict=True):
            parameter.sub_(change.view_as(parameter), alpha=learning_rate)


def decayed(learning_rate: float, done: float) -> float:
    """Constant, then falling to zero over the last 30 % of the run."""
    return learning_rate * min(1.0, (1 - done) / 0.3)

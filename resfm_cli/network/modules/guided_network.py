"""The default network. It looks at the tracks several times, and each time decides what to trust.

Its heads do not name positions. They weight a least-squares problem whose solution is the cameras
and points, and the loss is differentiated through that solution.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from resfm_cli.network.guided.channels import EVIDENCE_CHANNELS, MEMORY_CHANNELS
from resfm_cli.network.guided.evidence import Evidence
from resfm_cli.network.guided.head_ranges import (
    ANCHOR,
    DAMPING,
    LEAST_LOG_WEIGHT,
    REMOVED_WEIGHT,
    TRUST,
    HeadRange,
)
from resfm_cli.network.guided.ray_system import State, Step, Weights
from resfm_cli.network.modules.devices import as_array, as_tensor
from resfm_cli.network.modules.layers import EquivariantLayer, Incidence, head
from resfm_cli.network.options import Architecture
from resfm_cli.network.problem import Problem
from resfm_cli.util.arrays import Bools, Floats


class GuidedNetwork(nn.Module):
    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        width, depth = architecture.width, architecture.head_depth
        layers = range(architecture.depth)
        self.embedding = nn.Linear(EVIDENCE_CHANNELS + MEMORY_CHANNELS, width)
        self.encoder = nn.ModuleList(EquivariantLayer(width, width, centred=False) for _ in layers)
        self.mixers = nn.ModuleList(nn.Linear(width, width) for _ in layers)
        self.outlier_head = head(width, depth, 2)
        self.camera_head = head(width, depth, 2)
        self.point_head = head(width, depth, 1)

    def forward(self, evidence: Tensor, incidence: Incidence) -> tuple[Tensor, Weights]:
        """Each observation's outlier logit, and the weights of the next step."""
        features = functional.silu(self.embedding(evidence))
        for layer, mixer in zip(self.encoder, self.mixers, strict=True):
            features = features + mixer(functional.silu(4 * layer(features, incidence)))
        logits, trust = self.outlier_head(features).unbind(dim=1)
        # The labels alone shape the score, so that it stays a probability.
        across = torch.exp(
            (functional.logsigmoid(-logits.detach()) + _bounded(trust, TRUST)).clamp(min=LEAST_LOG_WEIGHT)
        )
        damping = _bounded(self.point_head(incidence.track_means(features))[:, 0], DAMPING).exp()
        anchor = _bounded(self.camera_head(incidence.image_means(features)), ANCHOR).exp()
        return logits, Weights(across, across * damping.index_select(0, incidence.track), anchor)


def _bounded(raw: Tensor, bounds: HeadRange) -> Tensor:
    return bounds.low + bounds.span * torch.sigmoid(raw + bounds.shift)


class Pass(NamedTuple):
    logits: Tensor
    errors_px: Tensor  # After the step; differentiable.
    state: State


class Passes(Iterator[Pass]):
    """The network's passes over one problem. Each starts from the last, without gradients into it."""

    def __init__(self, network: GuidedNetwork, problem: Problem) -> None:
        self._network, self._like = network, next(network.parameters())
        self._evidence = Evidence(problem)
        self._incidence = Incidence.of(problem.image, problem.track, len(problem.pixel), self._like)
        self._memory = self._like.new_zeros(len(problem.image), MEMORY_CHANNELS)
        self._kept = self._like.new_ones(len(problem.image))
        self._state = State.start(problem)

    def keep_only(self, kept: Bools) -> None:
        self._kept = self.tensor(np.where(kept, 1, REMOVED_WEIGHT))

    def tensor(self, array: Floats) -> Tensor:
        return as_tensor(array, self._like)

    def __next__(self) -> Pass:
        before = self._state
        evidence = torch.cat([self.tensor(self._evidence.at(before)), self._memory], dim=1)
        logits, (across, along, anchor) = self._network(evidence, self._incidence)
        self._memory = torch.column_stack([logits.sigmoid() * 2, across.log() / 4]).detach()
        weights = Weights(across * self._kept, along * self._kept, anchor)
        step = Step(before, Weights(*map(as_array, weights)))
        self._state = step.next_state()
        if not torch.is_grad_enabled():
            return Pass(logits, self.tensor(self._state.errors_px), self._state)
        return Pass(logits, self._errors_px(before, *Solution.apply(step, *weights)), self._state)

    def _errors_px(self, before: State, cameras: Tensor, points: Tensor) -> Tensor:
        centre, omega, zoom = cameras.index_select(0, self._incidence.image).split([3, 3, 1], dim=1)
        direction = self.tensor(before.direction)
        direction = direction + torch.linalg.cross(omega, direction) + zoom * self.tensor(before.zoom)
        to_point = points.index_select(0, self._incidence.track) - centre
        gap = functional.normalize(to_point, dim=1) - functional.normalize(direction, dim=1)
        gap = gap / self.tensor(before.pixel[:, None])
        return (gap.square().sum(dim=1) + 0.01).sqrt()


class Solution(torch.autograd.Function):
    """A solved step as a function of its weights."""

    @staticmethod
    def forward(context: Any, step: Step, across: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        context.step = step
        return as_tensor(step.cameras, across), as_tensor(step.points, across)

    @staticmethod
    def backward(context: Any, cameras: Tensor, points: Tensor) -> tuple[Tensor | None, ...]:
        gradients = context.step.weight_gradients(as_array(cameras), as_array(points))
        return None, *(as_tensor(gradient, cameras) for gradient in gradients)

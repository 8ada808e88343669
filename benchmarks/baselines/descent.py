"""The baseline without a network: gradient descent on cameras and points from the averaged rotations."""

import numpy as np
import torch

from resfm_cli.geometry.poses import Poses, from_rotation_vector, transposed
from resfm_cli.network.modules.adam import decayed
from resfm_cli.network.modules.fine_tuning import Watcher
from resfm_cli.network.modules.losses import reprojection_loss
from resfm_cli.network.problem import Estimate, Problem
from resfm_cli.util.arrays import apply, sum_by, unit

_ROTATING_FROM, _ROTATION_RATE = 0.6, 0.02  # Rotations are released late, and move slowly.


def descend(problem: Problem, epochs: int, learning_rate: float, watch: Watcher | None = None) -> Estimate:
    """Adam on the paper's loss. Each point starts on its mean ray, and the cameras in one place."""
    photos, rows = len(problem.pixel), len(problem.image)
    rays = apply(transposed(problem.rotation[problem.image]), problem.ray)
    points, centres, omega = unknowns = [
        torch.tensor(start, dtype=torch.float32, requires_grad=True)
        for start in (unit(sum_by(problem.track, rays, problem.track[-1] + 1)), *np.zeros((2, photos, 3)))
    ]
    optimiser = torch.optim.Adam([{"params": unknowns[:2]}, {"params": unknowns[2:]}], fused=True)
    image, track = torch.tensor(problem.image), torch.tensor(problem.track)
    rotation, xy = (
        torch.tensor(each).float() for each in (problem.rotation[problem.image], problem.tracks.xy)
    )

    def poses() -> Poses:
        rotated = problem.rotation @ from_rotation_vector(omega.detach().double().numpy())
        return Poses.from_centres(rotated, centres.detach().double().numpy())

    losses = []
    for epoch in range(epochs):
        offset = points.index_select(0, track) - centres.index_select(0, image)
        if epoch >= _ROTATING_FROM * epochs:
            offset = offset + torch.linalg.cross(omega.index_select(0, image), offset)
        loss = reprojection_loss((rotation * offset[:, None]).sum(dim=2), xy)
        optimiser.zero_grad()
        loss.backward()
        for group, share in zip(optimiser.param_groups, (1, _ROTATION_RATE), strict=True):
            group["lr"] = decayed(share * learning_rate, epoch / epochs)
        optimiser.step()
        losses.append(loss.item())
        if watch:
            watch(poses())
    final, found = poses(), points.detach().double().numpy()
    everything = np.ones(rows, bool)
    return Estimate(
        final.rotation,
        final.translation,
        np.ones(photos),
        found,
        1.0 - everything,
        everything,
        np.array(losses),
    )

"""The losses of training and fine-tuning."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

MIN_DEPTH = 1e-4


def reprojection_loss(
    camera_points: Tensor, observed: Tensor, weight: Tensor | None = None, normalise_gradients: bool = True
) -> Tensor:
    """The paper's: the mean distance on the plane z = 1, or a hinge for a point that is not in front."""
    if normalise_gradients:
        camera_points = _UnitGradient.apply(camera_points, weight)
    depth = camera_points[:, 2]
    in_front = depth >= MIN_DEPTH
    projected = camera_points[:, :2] / torch.where(in_front, depth, 1.0)[:, None]
    each = torch.where(in_front, torch.linalg.vector_norm(projected - observed, dim=1), MIN_DEPTH - depth)
    return each.mean() if weight is None else (each * weight).mean()


def capped_reprojection_error(camera_points: Tensor, observed: Tensor) -> Tensor:
    """For validation, where the hinge would reward an untrained network's points just behind the cameras."""
    depth = camera_points[:, 2:]
    distance = torch.linalg.vector_norm(camera_points[:, :2] / depth.clamp(min=MIN_DEPTH) - observed, dim=1)
    return torch.where(depth[:, 0] >= MIN_DEPTH, distance.clamp(max=1), 1.0).mean()


class _UnitGradient(torch.autograd.Function):
    """Scales each observation's gradient to length 1 / observations, so that near points do not rule."""

    @staticmethod
    def forward(context: Any, points: Tensor, weight: Tensor | None) -> Tensor:
        context.weight = weight
        return points.view_as(points)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        scaled = functional.normalize(gradient, dim=1, eps=1e-30) / len(gradient)
        return scaled if context.weight is None else scaled * context.weight[:, None], None


def robust_pixel_loss(errors_px: Tensor, counted: Tensor) -> Tensor:
    """The mean of log(1 + error), which gives a far start and a fine finish gradients of one size."""
    return (torch.log1p(errors_px) * counted).sum() / counted.sum().clamp(min=1)


def outlier_loss(logits: Tensor, outlier: Tensor, labelled: Tensor, balanced: bool) -> Tensor:
    """Cross-entropy; when `balanced`, inliers and outliers each carry half."""
    weight = labelled / labelled.sum().clamp(min=1)
    if balanced:
        share = (weight * outlier).sum().clamp(0.01, 0.99)
        weight = weight * torch.where(outlier > 0, 0.5 / share, 0.5 / (1 - share))
    return functional.binary_cross_entropy_with_logits(logits, outlier, weight, reduction="sum")

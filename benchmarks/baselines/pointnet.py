"""The paper's rival classifier: a PointNet over the set of (x, y, photo, track)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from resfm_cli.network.modules.adam import decayed
from resfm_cli.network.modules.layers import head
from resfm_cli.network.modules.losses import outlier_loss
from resfm_cli.network.options import TrainingOptions
from resfm_cli.network.problem import Problem
from resfm_cli.network.training.loop import optimiser_for
from resfm_cli.network.training.samples import Example, batches


class PointNet(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.each = nn.Sequential(nn.Linear(4, width), nn.ReLU(), head(width, 2, width))
        self.decide = nn.Sequential(nn.Linear(2 * width, width), nn.ReLU(), head(width, 2, 1))

    def forward(self, problem: Problem) -> Tensor:
        numbers = [ids / max(ids.max(), 1) for ids in (problem.image, problem.track)]
        features = self.each(
            torch.tensor(np.column_stack([problem.tracks.xy, *numbers]), dtype=torch.float32)
        )
        return self.decide(torch.cat([features, features.amax(dim=0).expand_as(features)], dim=1))[:, 0]


def train_pointnet(examples: Sequence[Example], options: TrainingOptions, threshold: float) -> PointNet:
    torch.manual_seed(options.seed)
    network, rng = PointNet(options.architecture.width), np.random.default_rng(options.seed)
    optimiser = optimiser_for(network, options)
    for epoch in range(options.epochs):
        for batch in batches(examples, options, rng):
            for sample in batch:
                labels = (torch.tensor(flags).float() for flags in (sample.outlier, sample.labelled))
                (outlier_loss(network(sample.problem), *labels, balanced=True) / len(batch)).backward()
            optimiser.step(decayed(options.learning_rate, epoch / options.epochs), max_norm=1.0)
    _calibrate(network, [sample for batch in batches(examples, options, rng) for sample in batch], threshold)
    return network


@torch.no_grad()
def _calibrate(network: PointNet, samples: Sequence[Example], threshold: float) -> None:
    """It tells so little that its scores stay near a half. Make it flag as many as there are outliers."""
    logits = torch.cat([network(sample.problem) for sample in samples])
    share = float(np.concatenate([sample.outlier for sample in samples]).mean())
    network.decide[-1][-1].bias += np.log(threshold / (1 - threshold)) - logits.quantile(1 - share)

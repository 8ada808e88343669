"""Layers that are equivariant to reordering the photos and, independently, the tracks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from resfm_cli.util.arrays import Ints


@dataclass(frozen=True)
class Incidence:
    """Which photo and which track each row of a feature matrix belongs to."""

    image: Tensor
    track: Tensor
    per_image: Tensor
    per_track: Tensor

    @staticmethod
    def of(image: Ints, track: Ints, photo_count: int, like: Tensor) -> "Incidence":
        images, tracks = (torch.as_tensor(index, dtype=torch.int64) for index in (image, track))
        counts = torch.bincount(images, minlength=photo_count), torch.bincount(tracks)
        per_image, per_track = (count[:, None].to(like) for count in counts)
        return Incidence(images.to(like.device), tracks.to(like.device), per_image, per_track)

    def image_sums(self, features: Tensor) -> Tensor:
        return features.new_zeros(len(self.per_image), features.shape[1]).index_add_(0, self.image, features)

    def image_means(self, features: Tensor) -> Tensor:
        return self.image_sums(features) / self.per_image.clamp(min=1)

    def track_means(self, features: Tensor) -> Tensor:
        sums = features.new_zeros(len(self.per_track), features.shape[1]).index_add_(0, self.track, features)
        return sums.mul_(self.per_track.reciprocal())


class EquivariantLayer(nn.Module):
    """(W₁·own + W₂·track's mean + W₃·photo's mean + W₄·overall mean + b) / 4.

    A centred layer then subtracts its output's mean. That cancels W₄ and b exactly, so it has
    neither, and takes the mean from its input's instead of from another pass over the output.
    """

    def __init__(self, inputs: int, outputs: int, centred: bool) -> None:
        super().__init__()
        self.own, self.track, self.image = (nn.Linear(inputs, outputs, bias=False) for _ in range(3))
        self.overall = None if centred else nn.Linear(inputs, outputs)

    def forward(self, features: Tensor, incidence: Incidence, from_image: Tensor | None = None) -> Tensor:
        """`from_image` must be given when `features` is only a chunk of the tracks."""
        if from_image is None:
            from_image = self.from_image(incidence.image_sums(features), incidence.per_image)
        shared, tracks = from_image.index_select(0, incidence.image), incidence.track_means(features)
        if self.own.in_features < self.own.out_features:  # Then the inputs are cheaper to copy to each row.
            both = torch.cat([features, tracks.index_select(0, incidence.track)], dim=1)
            return shared.addmm_(both, torch.cat([self.own.weight, self.track.weight], dim=1).T, alpha=0.25)
        shared.add_(self.track(tracks).index_select(0, incidence.track), alpha=0.25)
        return shared.addmm_(features, self.own.weight.T, alpha=0.25)

    def means(
        self, chunks: Iterable[tuple[Tensor, Incidence]], then: nn.Linear
    ) -> tuple[Tensor, Iterator[Tensor]]:
        """The output's mean in each photo, and `then` of its mean in each chunk's tracks.

        All of it is linear, so it pools first, and multiplies the matrices before the many tracks.
        """
        totals, pooled = [], []
        for features, incidence in chunks:
            tracks = incidence.track_means(features)
            seen = incidence.image_sums(tracks.index_select(0, incidence.track))
            totals.append((incidence.image_sums(features), seen, incidence.per_image))
            pooled.append((tracks, incidence))
        sums, seen, counts = summed(totals)
        from_image = self.from_image(sums, counts)
        of_images = (self.own(sums) + self.track(seen)) / (4 * counts.clamp(min=1)) + from_image * (
            counts > 0
        )
        offsets, both = then(from_image), (then.weight @ (self.own.weight + self.track.weight)).T / 4
        return of_images, (
            incidence.track_means(offsets.index_select(0, incidence.image)).addmm_(tracks, both)
            for tracks, incidence in pooled
        )

    def from_image(self, sums: Tensor, counts: Tensor) -> Tensor:
        """What each photo adds to its observations, from the sum and the count of their features."""
        mean = sums.sum(dim=0) / counts.sum()
        if self.overall is None:
            offset = -(self.own(mean) + self.track(mean) + self.image(mean))
        else:
            offset = self.overall(mean)
        return (self.image(sums / counts.clamp(min=1)) + offset) / 4


def summed(rows: Iterable[tuple[Tensor, ...]]) -> list[Tensor]:
    return [torch.stack(column).sum(dim=0) for column in zip(*rows, strict=True)]


def head(width: int, depth: int, outputs: int) -> nn.Sequential:
    hidden = [layer for _ in range(depth - 1) for layer in (nn.Linear(width, width), nn.ReLU(inplace=True))]
    return nn.Sequential(*hidden, nn.Linear(width, outputs))

"""The paper's network: an equivariant encoder with outlier, camera and point heads."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from resfm_cli.network.devices import as_tensor
from resfm_cli.network.layers import EquivariantLayer, Incidence, head
from resfm_cli.network.options import Architecture
from resfm_cli.scene.tracks import Tracks


class Structure(NamedTuple):
    rotation: Tensor
    translation: Tensor
    points: Tensor

    def camera_points(self, incidence: Incidence) -> Tensor:
        rotation = self.rotation.index_select(0, incidence.image)
        points = self.points.index_select(0, incidence.track)
        return (rotation * points[:, None]).sum(dim=2) + self.translation.index_select(0, incidence.image)


class PaperNetwork(nn.Module):
    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        width, depth = architecture.width, architecture.head_depth
        inputs = [2] + [width] * (architecture.depth - 1)
        self.encoder = nn.ModuleList(EquivariantLayer(size, width, centred=True) for size in inputs)
        self.outlier_head = head(width, depth, 1)
        self.camera_head = head(width, depth, 7)
        self.point_head = head(width, depth, 3)

    def inputs(self, tracks: Tracks, photo_count: int) -> tuple[Tensor, Incidence]:
        """Tensors for tracks in normalised coordinates, where the weights are."""
        like = next(self.parameters())
        return as_tensor(tracks.xy, like), Incidence.of(tracks.image, tracks.track, photo_count, like)

    def encode(self, xy: Tensor, incidence: Incidence) -> Tensor:
        return self.encoder[-1](self._before_last_layer(xy, incidence), incidence)

    def _before_last_layer(self, features: Tensor, incidence: Incidence) -> Tensor:
        for layer in self.encoder[:-1]:
            features = layer(features, incidence).relu_()
        return features

    def outlier_logits(self, features: Tensor) -> Tensor:
        return self.outlier_head(features)[:, 0]

    def structure(self, features: Tensor, incidence: Incidence) -> Structure:
        return self._from_means(incidence.image_means(features), incidence.track_means(features))

    def structure_alone(self, xy: Tensor, incidence: Incidence) -> Structure:
        """The same without the last layer's features, which only the classifier needs."""
        last = cast(EquivariantLayer, self.encoder[-1])
        return self._from_means(*last.means(self._before_last_layer(xy, incidence), incidence))

    def _from_means(self, of_images: Tensor, of_tracks: Tensor) -> Structure:
        cameras = self.camera_head(of_images)
        return Structure(_rotations(cameras[:, 3:]), cameras[:, :3], self.point_head(of_tracks))

    @torch.no_grad()
    def classify(self, tracks: Tracks, photo_count: int, chunk_rows: int = 50_000) -> Tensor:
        """Outlier scores, holding the features of only one chunk of whole tracks at a time.

        A layer needs each photo's mean over all tracks, so the chunks go through once for each layer.
        """
        cuts = np.unique(np.append(np.searchsorted(tracks.track, tracks.track[::chunk_rows]), len(tracks)))
        contexts: list[tuple[Tensor, Tensor]] = []

        def encoded_so_far() -> Iterator[tuple[Tensor, Incidence]]:
            for start, stop in pairwise(cuts):
                features, incidence = self.inputs(
                    tracks.take(np.arange(start, stop)).renumbered()[0], photo_count
                )
                for index, context in enumerate(contexts):
                    features = self.encoder[index](features, incidence, context)
                    features = features.relu_() if index + 1 < len(self.encoder) else features
                yield features, incidence

        for _ in self.encoder:
            parts = [
                (incidence.image_sums(features), incidence.per_image)
                for features, incidence in encoded_so_far()
            ]
            sums, counts = (torch.stack(column).sum(dim=0) for column in zip(*parts, strict=True))
            contexts.append((sums, counts))
        return torch.cat([self.outlier_logits(features) for features, _ in encoded_so_far()]).sigmoid()


def _rotations(quaternions: Tensor) -> Tensor:
    w, x, y, z = functional.normalize(quaternions, dim=1).unbind(dim=1)
    zero = torch.zeros_like(w)
    cross = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], dim=1).view(-1, 3, 3)
    return torch.eye(3, dtype=w.dtype, device=w.device) + 2 * w[:, None, None] * cross + 2 * cross @ cross

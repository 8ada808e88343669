"""The paper's network: an equivariant encoder with outlier, camera and point heads."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from resfm_cli.network.modules.devices import as_tensor
from resfm_cli.network.modules.layers import EquivariantLayer, Incidence, head, summed
from resfm_cli.network.options import Architecture
from resfm_cli.scene.tracks import Tracks

Chunk = tuple[Tensor, Incidence]

_GAIN, _OFFSET_GAIN = 7.0, 5.0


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
        self._initialise_encoder()

    @torch.no_grad()
    def _initialise_encoder(self) -> None:
        """With torch's own start, each layer shrinks the features fivefold, and the heads see only biases."""
        for parameter in self.encoder.parameters():
            parameter.mul_(_GAIN)
        # An outlier shows in its offset from its track's mean, which is small beside the coordinates.
        first, half = self._layers[0], self.architecture.width // 2
        first.own.weight[:half] *= _OFFSET_GAIN
        first.track.weight[:half] = -first.own.weight[:half]
        first.image.weight[:half] = 0

    @torch.no_grad()
    def mirrored(self) -> "PaperNetwork":
        """A copy that gives each scene's mirror image in depth, which from afar projects alike.

        X → D·X and R → D·R·D, with D = diag(1, 1, −1). A point keeps its x and y in every camera.
        """
        twin = deepcopy(self)
        for parameter in twin.camera_head[-1].parameters():
            parameter[4:6] *= -1  # The quaternion's x and y.
        for parameter in twin.point_head[-1].parameters():
            parameter[2] *= -1
        return twin

    def forward(self, xy: Tensor, incidence: Incidence) -> tuple[Tensor, Structure]:
        """Each observation's outlier logit, and the cameras and points."""
        features = self.encode(xy, incidence)
        return self.outlier_logits(features), self.structure(features, incidence)

    def inputs(self, tracks: Tracks, photo_count: int) -> tuple[Tensor, Incidence]:
        """Tensors for tracks in normalised coordinates, where the weights are."""
        like = next(self.parameters())
        return as_tensor(tracks.xy, like), Incidence.of(tracks.image, tracks.track, photo_count, like)

    def chunks(self, tracks: Tracks, photo_count: int, rows: int) -> Iterator[Chunk]:
        """The inputs, in parts of whole tracks with about this many observations."""
        for block in tracks.blocks(rows):
            yield self.inputs(tracks.take(np.arange(block.start, block.stop)).renumbered()[0], photo_count)

    def encode(self, xy: Tensor, incidence: Incidence) -> Tensor:
        features = self.encoder[0](xy, incidence)
        for layer in self.encoder[1:]:
            features = layer(features.relu_(), incidence)
        return features

    def outlier_logits(self, features: Tensor) -> Tensor:
        return self.outlier_head(features)[:, 0]

    def structure(self, features: Tensor, incidence: Incidence) -> Structure:
        return self._with_cameras(
            incidence.image_means(features), self.point_head(incidence.track_means(features))
        )

    def structure_alone(self, chunks: list[Chunk]) -> Structure:
        """The same without the last layer's features, and from chunks that stay in a CPU's cache."""
        *hidden, last = self._layers
        totals = [(incidence.image_sums(xy), incidence.per_image) for xy, incidence in chunks]
        stream: Iterable[Chunk] = chunks
        for layer in hidden:
            stream = _activated(layer, stream, layer.from_image(*summed(totals)))
            if layer is not hidden[-1]:
                done = [(each, incidence, incidence.image_sums(each)) for each, incidence in stream]
                stream = [(features, incidence) for features, incidence, _ in done]
                totals = [(sums, incidence.per_image) for _, incidence, sums in done]
        of_images, of_tracks = last.means(stream, cast(nn.Linear, self.point_head[0]))
        return self._with_cameras(of_images, torch.cat([*map(self.point_head[1:], of_tracks)]))

    @torch.no_grad()
    def classify(self, tracks: Tracks, photo_count: int, chunk_rows: int = 5000) -> Tensor:
        """Outlier scores, holding the features of only one chunk at a time.

        A layer needs each photo's mean over all tracks, so the chunks go through once for each layer.
        """
        known: list[tuple[EquivariantLayer, Tensor]] = []

        def encoded_so_far() -> Iterator[Chunk]:
            stream = self.chunks(tracks, photo_count, chunk_rows)
            for layer, from_image in known:
                stream = _activated(layer, stream, from_image)
            return stream

        for layer in self._layers:
            totals = ((each.image_sums(features), each.per_image) for features, each in encoded_so_far())
            known.append((layer, layer.from_image(*summed(totals))))
        last, from_image = known.pop()
        return torch.cat(
            [self.outlier_logits(last(*each, from_image)) for each in encoded_so_far()]
        ).sigmoid()

    @property
    def _layers(self) -> list[EquivariantLayer]:
        return cast(list[EquivariantLayer], list(self.encoder))

    def _with_cameras(self, of_images: Tensor, points: Tensor) -> Structure:
        cameras = self.camera_head(of_images)
        return Structure(_rotations(cameras[:, 3:]), cameras[:, :3], points)


def _activated(layer: EquivariantLayer, chunks: Iterable[Chunk], from_image: Tensor) -> Iterator[Chunk]:
    return ((layer(features, incidence, from_image).relu_(), incidence) for features, incidence in chunks)


def _rotations(quaternions: Tensor) -> Tensor:
    w, x, y, z = functional.normalize(quaternions, dim=1).unbind(dim=1)
    zero = torch.zeros_like(w)
    cross = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], dim=1).view(-1, 3, 3)
    return torch.eye(3, dtype=w.dtype, device=w.device) + 2 * w[:, None, None] * cross + 2 * cross @ cross

"""GASFM (Brynte, Iglesias, Olsson and Kahl, CVPR 2024), scaled down: graph attention in place of means.

Observations, photos, tracks and the scene each keep features. In a layer, photos and tracks attend to their
observations, the scene attends to both, and all three flow back into the observations. It has no classifier.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional

from resfm_cli.network.modules.layers import Incidence
from resfm_cli.network.modules.paper_network import Chunk, PaperNetwork, Structure
from resfm_cli.network.options import Architecture
from resfm_cli.scene.tracks import Tracks

_HEADS = 4


class Attention(nn.Module):
    """GATv2 (Brody, Alon and Yahav, ICLR 2022): each target takes a softmax of aᵀ·LeakyReLU(Wₛs + Wₜt)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.source, self.target, self.mixer = (_normed_linear(width) for _ in range(3))
        self.a = nn.Parameter(torch.randn(_HEADS, width // _HEADS) * (_HEADS / width) ** 0.5)

    def forward(self, sources: Tensor, targets: Tensor, owner: Tensor) -> Tensor:
        """The targets' new features. `owner` is each source's target."""
        values = self.source(sources).unflatten(1, self.a.shape)
        queries = self.target(targets).index_select(0, owner).view_as(values)
        logits = (functional.leaky_relu(values + queries, 0.2) * self.a).sum(dim=2)
        zeros = logits.new_zeros(len(targets), _HEADS)
        largest = zeros.scatter_reduce(
            0, owner[:, None].expand_as(logits), logits.detach(), "amax", include_self=False
        )
        odds = (logits - largest.index_select(0, owner)).exp()
        shares = odds / zeros.index_add(0, owner, odds).index_select(0, owner)
        targets = targets.index_add(0, owner, (values * shares[..., None]).flatten(1))
        return targets + self.mixer(targets)


class AttentionLayer(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.to_images, self.to_tracks, self.to_scene = (Attention(width) for _ in range(3))
        self.own, self.image, self.track, self.scene = (_normed_linear(width) for _ in range(4))

    def forward(self, features: list[Tensor], incidence: Incidence) -> list[Tensor]:
        rows, images, tracks, scene = features
        images = self.to_images(rows, images, incidence.image)
        tracks = self.to_tracks(rows, tracks, incidence.track)
        both = torch.cat([images[incidence.per_image[:, 0] > 0], tracks])
        scene = self.to_scene(both, scene, incidence.image.new_zeros(len(both)))
        of_images = (self.image(images) + self.scene(scene)).index_select(0, incidence.image)
        update = self.own(rows) + of_images + self.track(tracks).index_select(0, incidence.track)
        return [rows + update / 4, images, tracks, scene]


class Gasfm(PaperNetwork):
    """It keeps the paper's camera and point heads, so that it is trained and fine-tuned alike."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__(architecture)
        width = architecture.width
        self.embedding = nn.Linear(2, width)
        self.last_images, self.last_tracks = Attention(width), Attention(width)
        self.encoder = nn.ModuleList(AttentionLayer(width) for _ in range(architecture.depth - 1))

    def forward(self, xy: Tensor, incidence: Incidence) -> tuple[Tensor, Structure]:
        rows = self.embedding(xy)
        counts = len(incidence.per_image), len(incidence.per_track), 1
        features = [rows, *(rows.new_zeros(count, rows.shape[1]) for count in counts)]
        for layer in self.encoder:
            features = layer(features, incidence)
        rows, images, tracks, _ = features
        points = self.point_head(self.last_tracks(rows, tracks, incidence.track))
        return xy.new_zeros(len(xy)), self._with_cameras(
            self.last_images(rows, images, incidence.image), points
        )

    def chunks(self, tracks: Tracks, photo_count: int, rows: int) -> Iterator[Chunk]:
        """One, since a softmax spans all of a photo's observations."""
        yield self.inputs(tracks, photo_count)

    def structure_alone(self, chunks: list[Chunk]) -> Structure:
        return self(*chunks[0])[1]

    def classify(self, tracks: Tracks, photo_count: int, chunk_rows: int = 0) -> Tensor:
        return torch.zeros(len(tracks))


def _normed_linear(width: int) -> nn.Sequential:
    return nn.Sequential(nn.LayerNorm(width), nn.ReLU(), nn.Linear(width, width))

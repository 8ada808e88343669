"""The guided network and its gradient in numpy, which finishes most scenes before torch has loaded.

It reads the weights of `guided_network`, and the tests hold it to that one's outputs and gradients.
Each operation returns its result and a function that carries a gradient back through it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from resfm_cli.network.guided.channels import EVIDENCE_CHANNELS, MEMORY_CHANNELS
from resfm_cli.network.options import Architecture
from resfm_cli.network.problem import Problem
from resfm_cli.network.stored_weights import StoredWeights, damaged
from resfm_cli.util.arrays import Arrays, Floats, Ints
from resfm_cli.util.parallel import on_spare_cores

Traced = tuple[Floats, Callable[[Floats], Floats]]

_ROWS_IN_A_BLOCK = 2000


class Heads(NamedTuple):
    outlier: Floats  # (observations, 2) the logit, and the trust.
    point: Floats  # (tracks, 1)
    camera: Floats  # (photos, 2)


class Grouping:
    """The observations of each photo, or of each track."""

    def __init__(self, index: Ints, size: int) -> None:
        self._index, rows = index, len(index)
        self.sums = scipy.sparse.csr_array(
            (np.ones(rows, np.float32), (index, np.arange(rows))), (size, rows)
        )
        self.counts = np.bincount(index, minlength=size).astype(np.float32)[:, None]
        self._shares = 1 / np.maximum(self.counts, 1)

    def means(self, features: Floats) -> Traced:
        return (self.sums @ features) * self._shares, lambda pull: (pull * self._shares).take(self._index, 0)

    def spread(self, features: Floats) -> Traced:
        return features.take(self._index, 0), lambda pull: self.sums @ pull


def check_shapes(stored: StoredWeights) -> None:
    if {name: values.shape for name, values in stored.arrays.items()} != _shapes(stored.architecture):
        raise damaged(stored.path)


class _Block(NamedTuple):
    """Whole tracks, few enough for their features to stay in the processor's cache."""

    rows: slice
    tracks: slice
    by_track: Grouping
    image: Ints


class ArrayNetwork:
    """Works on its own copy of the weights. `parameters` and `gradient` hold all of them, end to end.

    Only the photos' means join the blocks. Nothing is kept for the gradient: each block is traced again.
    """

    def __init__(self, stored: StoredWeights, problem: Problem) -> None:
        self._depth, self._head_depth = stored.architecture.depth, stored.architecture.head_depth
        self._images = Grouping(problem.image, len(problem.pixel))
        self._blocks = []
        for rows in problem.tracks.blocks(_ROWS_IN_A_BLOCK):
            first, last = problem.track[rows][[0, -1]]
            by_track = Grouping(problem.track[rows] - first, last + 1 - first)
            self._blocks.append(_Block(rows, slice(first, last + 1), by_track, problem.image[rows]))
        self.parameters = np.concatenate([values.ravel() for values in stored.arrays.values()])
        self.gradient = np.zeros_like(self.parameters)
        self._weights = _views(self.parameters, stored.arrays)
        self._gradients = _views(self.gradient, stored.arrays)

    def forward(self, evidence: Floats) -> Heads:
        features = self._encoded(evidence, self._depth)

        def heads(block: _Block) -> list[Floats]:
            return [output for output, _ in self._heads_of(block, features[block.rows])]

        outlier, point = zip(*on_spare_cores(heads, self._blocks), strict=True)
        camera = _chain(features, self._images.means, *self._head("camera_head"))[0]
        return Heads(*(np.vstack(each, dtype=np.float64) for each in (outlier, point, [camera])))

    def backward(self, evidence: Floats, pulls: Heads) -> None:
        """Fills in `gradient`, from the loss's gradient at the heads."""
        self.gradient[:] = 0
        on_outlier, on_point, on_camera = (each.astype(np.float32) for each in pulls)
        features = self._encoded(evidence, self._depth)
        pull = _chain(features, self._images.means, *self._head("camera_head"))[1](on_camera)
        for block in self._blocks:
            (_, back_outlier), (_, back_point) = self._heads_of(block, features[block.rows])
            pull[block.rows] += back_outlier(on_outlier[block.rows]) + back_point(on_point[block.tracks])
        for number in reversed(range(self._depth)):
            features = self._encoded(evidence, number)
            of_photo, back_photo = self._photo_term(number, features)
            for block in self._blocks:
                before, back_layer = self._layer(number, block, features[block.rows], of_photo)
                on_layer = self._mixed(number, before)[1](pull[block.rows])
                pull[block.rows] += back_layer(on_layer)
                features[block.rows] = on_layer  # They are used up, and a table of its own would be as large.
            pull += back_photo(self._images.sums @ features)
        for block in self._blocks:
            self._embedded(evidence[block.rows])[1](pull[block.rows])

    def _encoded(self, evidence: Floats, depth: int) -> Floats:
        features = np.empty((len(evidence), len(self._weights["embedding.bias"])), np.float32)

        def embed(block: _Block) -> None:
            features[block.rows] = self._embedded(evidence[block.rows])[0]

        def add_layer(number: int, of_photo: Floats, block: _Block) -> None:
            own = features[block.rows]
            own += self._mixed(number, self._layer(number, block, own, of_photo)[0])[0]

        on_spare_cores(embed, self._blocks)
        for number in range(depth):
            on_spare_cores(partial(add_layer, number, self._photo_term(number, features)[0]), self._blocks)
        return features

    def _embedded(self, evidence: Floats) -> Traced:
        return _chain(evidence, self._linear("embedding"), _silu)

    def _photo_term(self, number: int, features: Floats) -> Traced:
        """What a layer adds to each observation of a photo, from its mean and from the mean of all."""
        image, overall = (self._linear(f"encoder.{number}.{part}") for part in ("image", "overall"))
        shares = self._images.counts / self._images.counts.sum()

        def mean_of_all(means: Floats) -> Traced:
            return shares.T @ means, lambda pull: shares * pull

        def to_every_photo(row: Floats) -> Traced:
            return row.repeat(len(shares), 0), lambda pull: pull.sum(axis=0, keepdims=True)

        per_photo = _added(image, lambda means: _chain(means, mean_of_all, overall, to_every_photo))
        return _chain(features, self._images.means, per_photo)

    def _layer(self, number: int, block: _Block, features: Floats, of_photo: Floats) -> Traced:
        """Its gradient leaves out the way through `of_photo`."""
        own, track = (self._linear(f"encoder.{number}.{part}") for part in ("own", "track"))
        layer = _added(own, lambda each: _chain(each, block.by_track.means, track, block.by_track.spread))
        total, backward = layer(features)
        total += of_photo.take(block.image, 0)
        return total, backward

    def _mixed(self, number: int, layer: Floats) -> Traced:
        return _chain(layer, _silu, self._linear(f"mixers.{number}"))

    def _heads_of(self, block: _Block, features: Floats) -> tuple[Traced, Traced]:
        return (
            _chain(features, *self._head("outlier_head")),
            _chain(features, block.by_track.means, *self._head("point_head")),
        )

    def _head(self, name: str) -> list[Callable[[Floats], Traced]]:
        linears = [self._linear(f"{name}.{2 * number}") for number in range(self._head_depth)]
        return [step for linear in linears for step in (linear, _relu)][:-1]

    def _linear(self, name: str) -> Callable[[Floats], Traced]:
        weight, bias = self._weights[f"{name}.weight"], self._weights.get(f"{name}.bias")

        def linear(inputs: Floats) -> Traced:
            def backward(pull: Floats) -> Floats:
                self._gradients[f"{name}.weight"] += pull.T @ inputs
                if bias is not None:
                    self._gradients[f"{name}.bias"] += pull.sum(axis=0)
                return pull @ weight

            outputs = inputs @ weight.T
            if bias is not None:
                outputs += bias
            return outputs, backward

        return linear


def sigmoid(values: Floats) -> Floats:
    result = np.tanh(values * 0.5)  # Unlike exp, this cannot overflow.
    result *= 0.5
    result += 0.5
    return result


def _silu(inputs: Floats) -> Traced:
    gate = sigmoid(inputs)
    outputs = inputs * gate
    return outputs, lambda pull: pull * (gate + outputs * (1 - gate))


def _relu(inputs: Floats) -> Traced:
    outputs = np.maximum(inputs, 0)
    return outputs, lambda pull: pull * (outputs > 0)


def _chain(values: Floats, *steps: Callable[[Floats], Traced]) -> Traced:
    backs = []
    for step in steps:
        values, back = step(values)
        backs.append(back)

    def backward(pull: Floats) -> Floats:
        for back in reversed(backs):
            pull = back(pull)
        return pull

    return values, backward


def _added(*branches: Callable[[Floats], Traced]) -> Callable[[Floats], Traced]:
    """The sum is made in the first branch's output, which nothing else may need."""

    def total(arrays: list[Floats]) -> Floats:
        for each in arrays[1:]:
            arrays[0] += each
        return arrays[0]

    def added(inputs: Floats) -> Traced:
        outputs, backs = zip(*(branch(inputs) for branch in branches), strict=True)
        return total([*outputs]), lambda pull: total([back(pull) for back in backs])

    return added


def _views(flat: Floats, like: Arrays) -> Arrays:
    parts = np.split(flat, np.cumsum([values.size for values in like.values()])[:-1])
    return {
        name: part.reshape(values.shape) for (name, values), part in zip(like.items(), parts, strict=True)
    }


def _shapes(architecture: Architecture) -> dict[str, tuple[int, ...]]:
    width, last = architecture.width, architecture.head_depth - 1
    linears = {"embedding": (width, EVIDENCE_CHANNELS + MEMORY_CHANNELS)}
    shapes: dict[str, tuple[int, ...]] = {}
    for number in range(architecture.depth):
        linears |= dict.fromkeys([f"encoder.{number}.overall", f"mixers.{number}"], (width, width))
        shapes |= {f"encoder.{number}.{part}.weight": (width, width) for part in ("own", "track", "image")}
    for head, outputs in {"outlier_head": 2, "point_head": 1, "camera_head": 2}.items():
        linears |= {f"{head}.{2 * number}": (width, width) for number in range(last)}
        linears[f"{head}.{2 * last}"] = (outputs, width)
    for name, shape in linears.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    return shapes

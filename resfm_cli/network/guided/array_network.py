"""The guided network and its gradient in numpy, which finishes most scenes before torch has loaded.

It reads the weights of `guided_network`, and the tests hold it to that one's outputs and gradients.
Each operation returns its result and a function that carries a gradient back through it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from resfm_cli.network.guided.evidence import EVIDENCE_CHANNELS, MEMORY_CHANNELS
from resfm_cli.network.options import Architecture
from resfm_cli.network.problem import Problem
from resfm_cli.network.stored_weights import StoredWeights, damaged
from resfm_cli.util.arrays import Arrays, Floats, Ints

Traced = tuple[Floats, Callable[[Floats], Floats]]


class Heads(NamedTuple):
    outlier: Floats  # (observations, 2) the logit, and the trust.
    point: Floats  # (tracks, 1)
    camera: Floats  # (photos, 2)


class Grouping:
    """The observations of each photo, or of each track."""

    def __init__(self, index: Ints, size: int) -> None:
        self._index, rows = index, len(index)
        self._sums = sparse.csr_array((np.ones(rows, np.float32), (index, np.arange(rows))), (size, rows))
        self.counts = np.bincount(index, minlength=size).astype(np.float32)[:, None]
        self._shares = 1 / np.maximum(self.counts, 1)

    def means(self, features: Floats) -> Traced:
        return (self._sums @ features) * self._shares, lambda pull: (pull * self._shares).take(self._index, 0)

    def spread(self, features: Floats) -> Traced:
        return features.take(self._index, 0), lambda pull: self._sums @ pull


def check_shapes(stored: StoredWeights) -> None:
    if {name: values.shape for name, values in stored.arrays.items()} != _shapes(stored.architecture):
        raise damaged(stored.path)


class ArrayNetwork:
    """Works on its own copy of the weights. `parameters` and `gradient` hold all of them, end to end."""

    def __init__(self, stored: StoredWeights, problem: Problem) -> None:
        self._architecture = stored.architecture
        self._images = Grouping(problem.image, len(problem.pixel))
        self._tracks = Grouping(problem.track, problem.track[-1] + 1)
        self.parameters = np.concatenate([values.ravel() for values in stored.arrays.values()])
        self.gradient = np.zeros_like(self.parameters)
        self._weights = _views(self.parameters, stored.arrays)
        self._gradients = _views(self.gradient, stored.arrays)

    def forward(self, evidence: Floats) -> tuple[Heads, Callable[[Heads], None]]:
        """The function takes the loss's gradient at the heads, and fills in `gradient`."""
        features, back_encoder = _chain(
            evidence,
            self._linear("embedding"),
            _silu,
            *map(self._block, range(self._architecture.depth)),
        )
        heads = [
            _chain(features, *self._head("outlier_head")),
            _chain(features, self._tracks.means, *self._head("point_head")),
            _chain(features, self._images.means, *self._head("camera_head")),
        ]

        def backward(pulls: Heads) -> None:
            parts = [back(pull.astype(np.float32)) for (_, back), pull in zip(heads, pulls, strict=True)]
            back_encoder(sum(parts[1:], parts[0]))

        return Heads(*(output.astype(np.float64) for output, _ in heads)), backward

    def _block(self, number: int) -> Callable[[Floats], Traced]:
        own, track, image, overall = (
            self._linear(f"encoder.{number}.{part}") for part in ("own", "track", "image", "overall")
        )
        shares = self._images.counts / self._images.counts.sum()

        def mean_of_all(means: Floats) -> Traced:
            return shares.T @ means, lambda pull: shares * pull

        def to_every_photo(row: Floats) -> Traced:
            return row.repeat(len(shares), 0), lambda pull: pull.sum(axis=0, keepdims=True)

        per_photo = _added(image, lambda means: _chain(means, mean_of_all, overall, to_every_photo))
        layer = _added(
            own,
            lambda features: _chain(features, self._tracks.means, track, self._tracks.spread),
            lambda features: _chain(features, self._images.means, per_photo, self._images.spread),
        )
        mixer = self._linear(f"mixers.{number}")
        return _added(lambda features: _chain(features, layer, _silu, mixer), _unchanged)

    def _head(self, name: str) -> list[Callable[[Floats], Traced]]:
        linears = [self._linear(f"{name}.{2 * number}") for number in range(self._architecture.head_depth)]
        return [step for linear in linears for step in (linear, _relu)][:-1]

    def _linear(self, name: str) -> Callable[[Floats], Traced]:
        weight, bias = self._weights[f"{name}.weight"], self._weights.get(f"{name}.bias")

        def linear(inputs: Floats) -> Traced:
            def backward(pull: Floats) -> Floats:
                self._gradients[f"{name}.weight"][:] = pull.T @ inputs
                if bias is not None:
                    self._gradients[f"{name}.bias"][:] = pull.sum(axis=0)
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


def _unchanged(inputs: Floats) -> Traced:
    return inputs, lambda pull: pull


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

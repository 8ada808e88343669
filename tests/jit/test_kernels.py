"""The compiled loops against plain numpy, OpenCV and scipy, and on each kind of CPU."""

import cv2
import numpy as np
import pytest
from scipy import ndimage

from resfm_cli.jit import kernels
from resfm_cli.jit.kernel_values import sums_of
from resfm_cli.jit.kernels import Kernel
from resfm_cli.matching.coherence import coherent
from resfm_cli.matching.features import detect_features
from resfm_cli.matching.options import FeatureOptions
from resfm_cli.matching.root_sift import root_sift
from resfm_cli.matching.search.cells import CELL_COUNT, nearest_cells
from resfm_cli.matching.search.layout import STORED_BLOCK, Layout
from resfm_cli.matching.sift.enlargement import UNITS, enlarge
from resfm_cli.matching.sift.extrema import Extrema, find_extrema, peaks
from resfm_cli.matching.sift.patches import describe, orientations
from resfm_cli.matching.sift.pyramid import (
    FIRST_SIGMA,
    LAYERS,
    LEVELS,
    Pyramid,
    blur,
    gaussian_pyramid,
)
from tests.support.pictures import speckles


def pyramid_of(layers):
    """One octave, whose padding no result may depend on."""
    height, width = layers.shape[-2:]
    padded = np.full((LAYERS, height, -(-width // 64) * 64), 30_000, np.uint16)
    padded[..., :width] = np.rint(layers)
    return Pyramid(padded.ravel(), *np.array([[0], [height], [width], [padded.shape[2]]]))


def keypoints_at(xy, level=1.0):
    count = len(xy)
    return Extrema(np.zeros(count, int), np.array(xy, float), np.full(count, level), np.ones(count))


@pytest.mark.parametrize("shape", [(17, 17), (40, 63), (18, 64), (33, 150)])
@pytest.mark.parametrize("sigma", [1.03, 2.61])
def test_blur_equals_opencvs(shape, sigma):
    picture = np.random.default_rng(0).integers(0, 255 * UNITS, shape).astype(np.float32)
    octave = pyramid_of(picture).octave(0)
    blur(octave[0], octave[1], shape[1], sigma)
    expected = cv2.GaussianBlur(picture, (2 * round(3 * sigma) + 1,) * 2, sigma)
    assert octave[1, :, : shape[1]] == pytest.approx(expected, abs=0.05 * UNITS)
    assert np.array_equal(octave[2, :, : shape[1]], picture)


@pytest.mark.parametrize("shape", [(12, 12), (13, 43), (40, 85), (21, 128), (2, 501)])
def test_enlarging_equals_opencvs_at_exactly_one_and_a_half(shape):
    picture = np.random.default_rng(0).integers(0, 256, shape).astype(np.uint8)
    height, width = (round(1.5 * side) for side in shape)
    target = np.zeros((height + 1, -(-width // 64) * 64), np.uint16)
    enlarge(picture, target[:height])
    expected = cv2.resize(picture * np.float32(UNITS), None, fx=1.5, fy=1.5, interpolation=cv2.INTER_CUBIC)
    assert target[:height, :width] == pytest.approx(expected.clip(0, 32_000), abs=1.5)
    assert not target[height].any()


@pytest.mark.parametrize("shape", [(11, 500), (12, 12), (47, 85), (128, 43)])
def test_every_layer_of_a_plain_photo_is_plain(shape):
    pyramid = gaussian_pyramid(np.full(shape, 90, np.uint8))
    assert len(pyramid) == int(np.log2(max(round(1.5 * min(shape)) - 1, 8) / 8))
    for number, width in enumerate(pyramid.width):
        assert np.abs(pyramid.octave(number)[..., :width] / UNITS - 90).max() < 0.2


@pytest.mark.parametrize("shape", [(17, 17), (30, 64), (41, 131)])
def test_peaks_equal_a_maximum_filters(shape):
    layers = np.random.default_rng(0).integers(0, 40, (LAYERS, *shape))  # Whole numbers, for ties.
    sizes = np.abs(np.diff(layers, axis=0))
    expected = (sizes == ndimage.maximum_filter(sizes, 3)) & (sizes >= 33)
    expected = np.argwhere(expected[1:-1, 4:-4, 4:-4]) + np.array([1, 4, 4])
    assert len(expected) and np.array_equal(peaks(pyramid_of(layers).octave(0), shape[1], 33.0).T, expected)


@pytest.mark.parametrize(("x_curvature", "found"), [(1.0, 1), (0.05, 0)], ids=["corner", "edge"])
def test_an_extremum_lies_at_the_top_of_its_quadratic(x_curvature, found):
    level, y, x = np.mgrid[: LAYERS - 1, :24, :30] - np.array([2.2, 11.3, 14.6])[:, None, None, None]
    differences = np.maximum(40 - level**2 - 1.5 * y**2 - x_curvature * x**2 + 0.2 * x * y, 0)
    layers = np.cumsum([np.zeros((24, 30)), *differences], axis=0)
    extrema = find_extrema(pyramid_of(UNITS * layers), 0.02)
    assert np.column_stack(extrema) == pytest.approx(np.tile([0, 14.6, 11.3, 2.2, 40], (found, 1)), abs=0.01)


@pytest.mark.parametrize("degrees", [3, 44, 47, 101, 178, 183, 228, 272, 357])
def test_a_slope_is_turned_to_the_middle_of_its_bin(degrees):
    y, x = np.mgrid[:40, :40]
    slope = x * np.cos(np.radians(degrees)) + y * np.sin(np.radians(degrees))
    which, angle = orientations(pyramid_of(UNITS * (slope + 60)), keypoints_at([(20.2, 19.7)]))
    assert which.tolist() == [0] and np.degrees(angle) == pytest.approx([degrees // 10 * 10 + 5], abs=0.01)


def plain_descriptor(picture, xy, sigma, angle):
    line = (np.arange(17) - 8) * 0.85
    places = complex(*xy) + (line + 1j * line[:, None]) * sigma * np.exp(1j * angle)
    patch = ndimage.map_coordinates(picture, [places.imag, places.real], order=1, mode="nearest")
    across, down = np.diff(patch[1:] + patch[:-1], axis=1), np.diff(patch[:, 1:] + patch[:, :-1], axis=0)
    # OpenCV's directions run against ours. Each gradient is split between the two that enclose it.
    apart = np.abs(np.angle((across - 1j * down)[..., None] * np.exp(-1j * np.pi / 4 * np.arange(8))))
    split = np.hypot(across, down)[..., None] * np.sin(np.maximum(np.pi / 4 - apart, 0))
    between = (line[1:] + line[:-1]) / 6
    shares = np.maximum(1 - np.abs(between - np.arange(-1.5, 2)[:, None]), 0) * np.exp(-(between**2) / 8)
    pooled = np.einsum("ay,bx,yxd->abd", shares, shares, split).ravel()
    return np.minimum(pooled / np.linalg.norm(pooled), 0.2)


@pytest.mark.parametrize("xy", [(30.3, 25.8), (0.0, 0.0), (68.6, 49.0), (-40.0, 10.0)], ids=str)
def test_descriptors_equal_the_plain_formula_also_over_the_edge(xy):
    picture, angles = speckles()[:50, :70].astype(float), np.array([0.0, 1.0, 4.0])
    found = describe(pyramid_of(UNITS * picture), keypoints_at([xy] * 3, level=2.4), angles)
    for descriptor, angle in zip(found, angles, strict=True):
        expected = plain_descriptor(picture, xy, FIRST_SIGMA * 2 ** (2.4 / LEVELS), angle)
        assert descriptor / descriptor.max() == pytest.approx(expected / expected.max(), abs=1e-3)


@pytest.mark.parametrize("count", [0, 1, 16, 45, 160])
def test_coherence_equals_the_plain_formula(count):
    rng = np.random.default_rng(count)
    first = rng.uniform(0, 400, (count, 2)) @ (1, 1j)
    second = first * 1.2 * np.exp(0.4j) + rng.normal(0, 40, (count, 2)) @ (1, 1j)
    change = 1.2 * np.exp(0.4j + rng.normal(0, 0.5, (count, 2)) @ (1, 1j))
    apart = first - first[:, None]
    predicted = apart * change[:, None]
    agrees = (np.abs(apart) > 3) & (np.abs(apart) < 200)
    agrees &= np.abs(second - second[:, None] - predicted) < 0.5 * np.abs(predicted)
    agrees &= np.abs(change - change[:, None]) < 0.6 * np.abs(change[:, None])
    xy = [np.column_stack([each.real, each.imag]) for each in (first, second)]
    shapes = [np.tile([1.0, 0.0], (count, 1)), np.column_stack([np.abs(change), np.angle(change)])]
    assert np.array_equal(coherent(xy, shapes, 1000), agrees.any(axis=1))
    assert count < 45 or 0 < agrees.any(axis=1).sum() < count


@pytest.mark.parametrize("features", [(), ("avx2", "fma"), ("avx512f",)], ids=["plain", "avx2", "avx512"])
def test_every_instruction_set_gives_the_same_features(features, monkeypatch):
    if not set(features) <= set(kernels.cpu_features()):
        pytest.skip(f"this CPU has no {features[0]}")
    picture = speckles()
    expected = detect_features(picture, None, picture.shape[::-1], FeatureOptions())
    monkeypatch.setattr(kernels, "cpu_features", lambda: features)
    found = detect_features(picture, None, picture.shape[::-1], FeatureOptions())
    np.testing.assert_equal(found.arrays(), expected.arrays())


@pytest.mark.parametrize("count", [1, 2, 8])
def test_sums_of_vectors(count):
    @Kernel
    def add(write, rows, totals):
        totals[0] = sums_of([rows.vector(16 * row) for row in range(count)])

    rows, totals = np.arange(16 * count, dtype=np.int32).reshape(count, 16) ** 2, np.zeros(count, np.int32)
    add(rows, totals)
    assert np.array_equal(totals, rows.sum(axis=1))
    with pytest.raises(ValueError, match="contiguous"):
        add(rows[:, ::2], totals)


def test_numpy_makes_the_same_descriptors_cells_and_layout(monkeypatch):
    rng = np.random.default_rng(0)
    pooled = (rng.exponential(size=(3000, 128)) ** rng.uniform(1, 6, (3000, 1))).astype(np.float32)
    pooled[:500] *= np.arange(128) // 2 % 2  # All in one half, which rounding can take over the limit.
    pooled[-1] = 0

    def made():
        descriptors = root_sift(pooled)
        cells = [nearest_cells(descriptors, count) for count in (1, 4, CELL_COUNT)]
        return descriptors, *cells, Layout.of(descriptors, cells[0], CELL_COUNT, STORED_BLOCK).bias

    compiled = made()
    assert (np.square(compiled[0][:500], dtype=int).sum(axis=1) < 2**16).all()
    monkeypatch.setattr(kernels, "_compiled", lambda *_: ("no LLVM", None))
    np.testing.assert_equal(made(), compiled)

"""Rotation averaging: one rotation for each photo, from relative rotations of which some are wrong."""

import numpy as np
import scipy

from resfm_cli.geometry.graphs import connected_components, find_edges, maximum_spanning_forest, walk
from resfm_cli.geometry.poses import angle_deg, from_rotation_vector, to_rotation_vector, transposed
from resfm_cli.util.arrays import Floats, Ints, length, rank_within, sum_by

_SCALES_DEG = (15, 15, 10, 7, 5, 4, 3, 2, 2, 2)
_TRIANGLES = 10
_CLOSED_DEG = 8.0


def average_rotations(edges: Ints, relative: Floats, strength: Floats, size: int) -> Floats:
    """IRLS from a maximum spanning tree, since a spectral start folds look-alike sides together."""
    trust = strength * (0.05 + _closed_share(edges, relative, strength, size))
    tree = maximum_spanning_forest(edges, trust, size)
    rotation = np.tile(np.eye(3), (size, 1, 1))
    component = connected_components(edges, size)
    for root in np.unique(component, return_index=True)[1][np.bincount(component) > 1]:
        order, parent = walk(edges[tree], size, root)
        steps = _directed(edges, relative, parent[order[1:]], order[1:])[0]
        for image, step in zip(order[1:], steps, strict=True):
            rotation[image] = step @ rotation[parent[image]]
    return refine_rotations(edges, relative, strength, rotation, _SCALES_DEG)


def refine_rotations(
    edges: Ints, relative: Floats, strength: Floats, rotation: Floats, scales_deg: tuple[float, ...]
) -> Floats:
    """IRLS with the Geman–McClure loss, one step for each scale σ.

    Edge (i, j) has the residual r = log(Rⱼᵀ Rᵢⱼ Rᵢ), and the weight w ∝ 1 / (1 + ‖r‖²/σ²)². A step minimises
    Σ w ‖δⱼ − δᵢ − r‖², whose matrix is the graph's Laplacian, and sets Rᵢ ← Rᵢ exp(δᵢ). See Chatterjee and
    Govindu, "Efficient and Robust Large-Scale Rotation Averaging", ICCV 2013.
    """
    size, (first, second) = len(rotation), edges.T.astype(np.int32)
    own = np.arange(size, dtype=np.int32)
    entries = np.concatenate([first, second, own]), np.concatenate([second, first, own])
    for scale in np.radians(scales_deg):
        residual = to_rotation_vector(_misclosure(edges, relative, rotation))
        weight = np.minimum(strength / 500, 1) / (1 + (length(residual) / scale) ** 2) ** 2
        degree = np.bincount(edges.ravel(), weight.repeat(2), size) + 1e-9
        laplacian = scipy.sparse.csc_array(
            (np.concatenate([-weight, -weight, degree]), entries), (size, size)
        )
        pull = weight[:, None] * residual
        step = scipy.sparse.linalg.splu(
            laplacian,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        ).solve(sum_by(second, pull, size) - sum_by(first, pull, size))
        rotation = rotation @ from_rotation_vector(step)
    return rotation


def disagreement_deg(edges: Ints, relative: Floats, rotation: Floats) -> Floats:
    return angle_deg(_misclosure(edges, relative, rotation))


def _misclosure(edges: Ints, relative: Floats, rotation: Floats) -> Floats:
    return transposed(rotation[edges[:, 1]]) @ relative @ rotation[edges[:, 0]]


def _directed(edges: Ints, relative: Floats, source: Ints, target: Ints) -> tuple[Floats, Ints]:
    """target_from_source, and the edge that it comes from (-1 for none)."""
    edge = find_edges(edges, source, target)
    return np.where((source < target)[..., None, None], relative[edge], transposed(relative[edge])), edge


def _closed_share(edges: Ints, relative: Floats, strength: Floats, size: int) -> Floats:
    """Cycle consistency: the share of each edge's triangles whose three rotations return to the start."""
    source, target = edges.ravel(), edges[:, ::-1].ravel()
    rank = rank_within(source, -strength.repeat(2))
    neighbours = np.arange(size)[:, None].repeat(_TRIANGLES, axis=1)
    neighbours[source[rank < _TRIANGLES], rank[rank < _TRIANGLES]] = target[rank < _TRIANGLES]
    first, second = edges.repeat(_TRIANGLES, axis=0).T
    third, edge = neighbours[edges[:, 0]].ravel(), np.arange(len(edges)).repeat(_TRIANGLES)
    real = (third != first) & (find_edges(edges, second, third) >= 0)
    first, second, third, edge = first[real], second[real], third[real], edge[real]
    around = (
        _directed(edges, relative, third, first)[0]
        @ _directed(edges, relative, second, third)[0]
        @ relative[edge]
    )
    closed = np.trace(around, axis1=1, axis2=2) > 1 + 2 * np.cos(np.radians(_CLOSED_DEG))
    return (np.bincount(edge, closed, len(edges)) + 0.5) / (np.bincount(edge, minlength=len(edges)) + 1)

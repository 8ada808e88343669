"""Checks against what the user measured: control points and markers."""

from collections.abc import Sequence

import numpy as np

from resfm_cli.estimators.control_similarity import (
    MIN_POINTS,
    distances,
    fit_positions,
    spans_a_plane,
    spread_of,
    without_blunders,
)
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.util.arrays import Floats

# As shares of the points' spread.
_DOUBTFUL_MISFIT, _HOPELESS_MISFIT = 0.005, 0.1
_BETTER = 4.0
_FOOT_M = 0.3048
_DOUBTFUL_SCALE = 0.03
_NAMES_SHOWN = 5
SWAPPED = "Put easting or longitude first, then northing or latitude."


def unusable_control(found: Floats, positions: Floats) -> Finding | None:
    """`found` are the points where their marks meet in the model, which may be in any frame."""
    if not spans_a_plane(positions):
        problem = (
            f"the {len(found)} whose marks agree in this model lie in a line"
            if np.isfinite(positions[:, 2]).sum() >= MIN_POINTS
            else f"only {len(found)} have marks that agree in this model's photos"
        )
        return _unused(
            problem, "Mark three or more points, not in a line, in two or more placed photos each."
        )
    misfit, mistakes = (
        _misfit(found, positions),
        (
            (positions[:, [1, 0, 2]], "they fit only with x and y swapped", SWAPPED),
            (
                positions * [1, 1, _FOOT_M],
                "their heights fit only as feet",
                "Give heights in the unit of x and y.",
            ),
            (
                positions / [1, 1, _FOOT_M],
                "their heights fit only as metres",
                "Add +vunits=m to a PROJ string.",
            ),
        ),
    )
    if misfit > _DOUBTFUL_MISFIT:
        for variant, problem, remedy in mistakes:
            # On flat ground, shrinking the heights would only be shrinking their errors.
            if _misfit(found, variant) < min(misfit / _BETTER, _DOUBTFUL_MISFIT) and _has_relief(found):
                return _unused(problem, remedy)
    kept = without_blunders(found, positions)
    if (misfit := _misfit(found[kept], positions[kept])) > _HOPELESS_MISFIT:
        problem = f"they miss the model by {misfit:.0%} of their spread"
        return _unused(
            problem, "Check the coordinate system, and that each mark has its own point's coordinates."
        )
    return None


def control_outliers(names: Sequence[str], misses_m: Floats) -> Finding | None:
    if not names:
        return None
    listed = ", ".join(
        f"{name} by {miss:.3g} m" for name, miss in list(zip(names, misses_m, strict=True))[:_NAMES_SHOWN]
    )
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    message = f"The model misses control points that it was then fitted without: {listed}{more}."
    remedy = "Check their coordinates and marks. If those are right, the model is wrong there."
    return Finding("doubtful", Reason("control_outlier", message, remedy))


def control_misfit(noise_m: float, positions: Floats) -> Finding | None:
    if noise_m <= _DOUBTFUL_MISFIT * spread_of(positions):
        return None
    message = (
        f"The model and its control points disagree by about {noise_m:.2g} m, and no one point explains it."
    )
    remedy = "Check the coordinates, and add points. If the survey is no better than that, ignore this."
    return Finding("doubtful", Reason("control_misfit", message, remedy))


def mirrored_control(found: Floats, positions: Floats, up: Floats) -> Finding | None:
    """Points in a plane fit just as well with x and y swapped, but with the cameras underground."""
    swapped = positions[:, [1, 0, 2]]
    given, other = (float((fit_positions(found, each).rotation @ up)[2]) for each in (positions, swapped))
    if given > -0.5 or other < 0.5 or _misfit(found, swapped) > 2 * _misfit(found, positions) + 1e-3:
        return None
    message = "The control points turn the model upside down, as they would with x and y swapped."
    return Finding("doubtful", Reason("control_mirrored", message, SWAPPED))


def no_markers(sighted: int) -> Finding:
    problem = (
        "No marker was seen well from two places" if sighted else "No ArUco or AprilTag marker was found"
    )
    remedy = "Lay a marker flat and still, with a white margin, 40 px wide or more in three photos or more."
    return Finding("doubtful", Reason("no_markers", f"{problem}, so --marker-size set no scale.", remedy))


def uncertain_scale(uncertainty: float, used: int, others: int) -> Finding | None:
    if others >= used:
        message = "The markers differ in size, and it is open which of them --marker-size means."
        return Finding("doubtful", Reason("uncertain_scale", message, "Use markers of one size."))
    if uncertainty > _DOUBTFUL_SCALE:
        message = f"The markers fix the scale only to {uncertainty:.0%}."
        return Finding("doubtful", Reason("uncertain_scale", message, "Use larger markers, or go closer."))
    return None


def _unused(problem: str, remedy: str) -> Finding:
    return Finding(
        "doubtful", Reason("control_unused", f"The control points were not used: {problem}.", remedy)
    )


def _misfit(found: Floats, positions: Floats) -> float:
    """The RMS distance after a similarity, as a share of the spread."""
    misses = distances(fit_positions(found, positions).of_points(found), positions)
    return float(np.sqrt(np.mean(misses**2))) / spread_of(positions)


def _has_relief(points: Floats) -> bool:
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(extents[2] > _DOUBTFUL_MISFIT * extents[0])

"""Checks against what the user measured: control points and markers."""

from collections.abc import Sequence

import numpy as np

from resfm_cli.estimators.control_similarity import (
    MIN_POINTS,
    distances,
    fit_positions,
    rms,
    spans_a_plane,
    spread_of,
    without_blunders,
)
from resfm_cli.scene.reasons import Finding, Reason
from resfm_cli.util.arrays import Bools, Floats

# As shares of the points' spread.
_DOUBTFUL_MISFIT, _UNCHECKED_BEND, _BEND, _HOPELESS_MISFIT = 0.005, 0.015, 0.03, 0.1
_BETTER = 4.0
_FOOT_M = 0.3048
_DOUBTFUL_SCALE = 0.03
_NAMES_SHOWN = 5


def unusable_control(found: Floats, positions: Floats, up: Floats | None) -> Finding | None:
    """`found` is where the points' marks meet in the model, in any frame. `up` is None if z need not be."""
    if not spans_a_plane(positions):
        problem = (
            f"the {len(found)} whose marks agree in this model lie in a line"
            if np.isfinite(positions[:, 2]).sum() >= MIN_POINTS
            else f"only {len(found)} have marks that agree in this model's photos"
        )
        return _unused(
            problem, "Mark three or more points, not in a line, in two or more placed photos each."
        )
    kept = without_blunders(found, positions)
    if _is_mirrored(found, positions, kept, up):
        return _unused("they fit only with x and y swapped", "Put easting or longitude first.")
    if _fit_with_other_heights(found, positions, _FOOT_M):
        return _unused("their heights fit only as feet", "Give heights in the unit of x and y.")
    if _fit_with_other_heights(found, positions, 1 / _FOOT_M):
        return _unused("their heights fit only as metres", "Give feet, or add +vunits=m to a PROJ string.")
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


def unchecked_bend(
    names: Sequence[str], found: Floats, left_out: Floats, positions: Floats
) -> Finding | None:
    """Where only one point calls for a large bend, a dome and a mistyped height look alike."""
    unbent = fit_positions(found, positions).of_points(found)
    bend_m = np.nan_to_num(np.minimum(distances(unbent, positions), distances(left_out, positions)))
    if bend_m.max() <= _UNCHECKED_BEND * spread_of(positions):
        return None
    message = (
        f"The model was bent by {bend_m.max():.2g} m to meet {names[int(bend_m.argmax())]}, "
        "which the other control points do not confirm."
    )
    return Finding(
        "doubtful", Reason("control_misfit", message, "Check its coordinates, or add a point near it.")
    )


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
    return rms(misses) / spread_of(positions)


def _is_mirrored(found: Floats, positions: Floats, kept: Bools, up: Floats | None) -> bool:
    """Points near a plane fit about as well with x and y swapped, but put the cameras underground."""
    if _misfit(found, positions) > max(_BETTER * _misfit(found, positions[:, [1, 0, 2]]), _BEND):
        return True
    found, both = found[kept], (positions[kept], positions[kept][:, [1, 0, 2]])
    given, swapped = (_misfit(found, each) for each in both)
    if up is None or swapped > np.clip(2 * given, _BEND, _HOPELESS_MISFIT):
        return False
    upright, upright_swapped = ((fit_positions(found, each).rotation @ up)[2] for each in both)
    return bool(upright < -0.5 and upright_swapped > 0.5)


def _fit_with_other_heights(found: Floats, positions: Floats, factor: float) -> bool:
    """It must help with any one point left out, since shrinking the heights also shrinks a mistyped one."""
    scaled = positions * [1, 1, factor]
    rests = (np.arange(len(found)) != point for point in range(len(found)))
    return all(
        spans_a_plane(positions[rest])
        and _misfit(found[rest], positions[rest])
        > max(_BETTER * _misfit(found[rest], scaled[rest]), _DOUBTFUL_MISFIT)
        for rest in rests
    )

"""A figure of a model's cameras against a reference's, for `resfm eval --plot`."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from resfm_cli.estimators.evaluation import Evaluation, align, evaluate_poses
from resfm_cli.geometry.poses import Poses
from resfm_cli.output.vertical import find_vertical
from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Floats, spaced_indices, unit
from resfm_cli.util.atomic import write_atomically
from resfm_cli.util.errors import InputError

PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_MODEL, _REFERENCE = "#3563e9", "#e8833a"
_MOST_NAMES, _LONGEST_NAME = 40, 22
# Photo names are neither mathematics nor TeX, whatever the user's matplotlibrc says.
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
}


def plot_poses(model: Model, reference: Model, path: Path) -> None:
    """Draw both sets of cameras after alignment, and each photo's errors."""
    if path.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"Cannot tell the format of {path}: end its name with {', '.join(PLOT_SUFFIXES)}.")
    evaluation = evaluate_poses(model, reference)
    aligned = align(model, reference).of_poses(model.poses)
    import matplotlib
    from matplotlib.figure import Figure

    encoded = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(12, 6.5), layout="constrained")
        halves = figure.add_gridspec(1, 2)
        left, right = (figure.add_subfigure(half) for half in (halves[0], halves[1]))
        above, side = left.subplots(2, height_ratios=(5, 2))
        x, y, z = _plan_axes(reference)
        _draw_cameras(above, "From above", aligned, reference.poses, np.array([x, y]))
        _draw_cameras(side, "From the side", aligned, reference.poses, np.array([x, z]))
        above.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.99), ncols=2, borderaxespad=0)
        _draw_errors(right.subplots(2, sharex=True), evaluation)
        title = f"{evaluation.registered} of the reference's {evaluation.reference_photos} photos"
        figure.suptitle(title, fontsize=13, fontweight="bold")
        figure.savefig(encoded, format=path.suffix[1:].lower(), dpi=130)
    write_atomically(path, encoded.getvalue())


def _plan_axes(reference: Model) -> tuple[Floats, Floats, Floats]:
    """Up, and before it the level directions in which the cameras spread most and least."""
    up = find_vertical(reference).up
    level = np.linalg.svd(up[None])[2][1:]
    along = unit(np.linalg.eigh(np.cov(level @ reference.poses.centres.T))[1][:, 1] @ level)
    return along, np.cross(up, along), up


def _draw_cameras(plot: Any, title: str, poses: Poses, reference: Poses, view: Floats) -> None:
    middle = reference.centres.mean(axis=0)
    reach = 0.05 * np.ptp(reference.centres, axis=0).max()
    size = np.clip(3000 / len(reference), 8, 70)
    styles = [
        (reference, _REFERENCE, {"label": "reference", "s": size, "facecolors": "none"}),
        (poses, _MODEL, {"label": "model", "s": size / 5, "facecolors": _MODEL}),
    ]
    for cameras, color, style in styles:
        centres = (cameras.centres - middle) @ view.T
        tips = centres + reach * cameras.rotation[:, 2] @ view.T
        strokes = np.stack([centres, tips, np.full_like(tips, np.nan)], axis=1).reshape(-1, 2)
        plot.plot(*strokes.T, color=color, linewidth=0.7)
        plot.scatter(*centres.T, edgecolors=color, zorder=3, **style)
    plot.set_aspect("equal", adjustable="datalim")
    plot.set_title(title)


def _draw_errors(plots: Any, evaluation: Evaluation) -> None:
    photos = evaluation.photos
    panels = [
        ("Rotation error, degrees", [p.rotation_deg for p in photos], evaluation.rotation_mean_deg),
        ("Position error, in the reference's unit", [p.position for p in photos], evaluation.position_mean),
    ]
    for plot, (title, errors, mean) in zip(plots, panels, strict=True):
        if len(photos) <= 200:
            plot.bar(range(len(photos)), errors, color=_MODEL)
        else:
            plot.vlines(range(len(photos)), 0, errors, color=_MODEL, linewidth=0.8)
        plot.axhline(mean, color="#555", linestyle="--", linewidth=0.8)
        plot.set_title(f"{title} (mean {mean:.3g})")
    named = spaced_indices(len(photos), _MOST_NAMES)
    plots[-1].set_xticks(named, [_label(photos[index].name) for index in named], rotation=90, fontsize=7)


def _label(name: str) -> str:
    name = "".join(char if char.isprintable() else "?" for char in name)
    return name if len(name) <= _LONGEST_NAME else "…" + name[1 - _LONGEST_NAME :]

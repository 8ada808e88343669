"""The functions behind the commands, whose flags are the keywords declared here.

Each imports its stages only when it is called.
"""

import os
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from resfm_cli.context.networks import open_network
from resfm_cli.context.options import StrPath, checked_seed, optional_path, resolve_options, thread_count
from resfm_cli.settings.settings_file import apply_settings, read_settings
from resfm_cli.util.allocator import prefault_heap
from resfm_cli.util.errors import InputError, ReconstructionError
from resfm_cli.util.progress import SILENT, Progress

if TYPE_CHECKING:
    from resfm_cli.estimators.evaluation import Evaluation
    from resfm_cli.output.exports.export import ExportResult
    from resfm_cli.output.report import Report
    from resfm_cli.scene.tracks import TrackedScene

EXPORT_FORMATS = ("splat", "nerfstudio", "openmvs", "ply")


@dataclass(frozen=True)
class TracksResult:
    path: Path
    photos: int
    tracks: int
    observations: int
    labelled: int  # Observations that have a label.
    outliers: int


@dataclass(frozen=True)
class TrainingResult:
    weights: Path
    curves: Path
    epochs: int
    seconds: float  # Of all epochs, also those before a resume.


def reconstruct(
    input: StrPath,
    out: StrPath,
    *,
    images: StrPath | None = None,
    intrinsics: StrPath | None = None,
    focal: float | None = None,
    camera_model: str | None = None,
    cameras: str = "auto",
    rig: StrPath | None = None,
    poses: StrPath | None = None,
    refine_poses: bool = False,
    preset: str = "default",
    config: StrPath | None = None,
    epochs: int | None = None,
    weights: StrPath | None = None,
    device: str | None = None,
    pairs: str | None = None,
    masks: StrPath | None = None,
    control: StrPath | None = None,
    marker_size: float | None = None,
    cluster: str | None = None,
    min_registered: float = 0.0,
    strict: bool = False,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> "Report":
    """Reconstruct a photo folder, a video, a tracks file or a COLMAP database into `out`.

    Raises InputError for unusable input, and ReconstructionError, with the report in its `report`,
    when no model can be trusted. With `strict` a doubtful model raises too, after it is written.
    """
    options = resolve_options(preset, config, epochs=epochs, weights=weights, device=device, pairs=pairs)
    seed, threads = checked_seed(seed), thread_count(threads)
    if not 0 <= min_registered <= 1:
        raise InputError(f"--min-registered is a share from 0 to 1, such as 0.9, not {min_registered:g}.")
    with closing(open_network(options.network, seed, threads)) as network:
        if not os.path.exists(Path(out) / "report.json"):  # noqa: PTH110  Path.exists can raise.
            network.start()  # A finished job probably has the network's answer in its cache.
            if threads > 1 and Path(input).suffix.lower() not in (".npz", ".db"):
                prefault_heap()
        from resfm_cli.frontend.rigs import RigFlag
        from resfm_cli.frontend.sources import Request
        from resfm_cli.frontend.stored_photos import CameraFlags
        from resfm_cli.pipeline.job import Job
        from resfm_cli.pipeline.known_poses import PoseFlags
        from resfm_cli.pipeline.reconstruction import run_reconstruction
        from resfm_cli.pipeline.world.references import References

        flags = CameraFlags.read(optional_path(intrinsics), focal, camera_model, cameras)
        request = Request(
            Path(input),
            flags,
            optional_path(images),
            optional_path(masks),
            cluster,
            RigFlag.read(rig, cameras),
        )
        job = Job(
            request,
            Path(out),
            options,
            preset=preset,
            seed=seed,
            threads=threads,
            min_registered=min_registered,
            references=References.read(optional_path(control), marker_size, poses=poses is not None),
            poses=PoseFlags(optional_path(poses), refine_poses),
        )
        report = run_reconstruction(job, network, progress or SILENT)
    reasons = " ".join(f"{each.message} {each.remedy}".strip() for each in report.reasons)
    if report.verdict == "failed":
        raise ReconstructionError(reasons, report)
    if strict and report.verdict != "good":
        raise ReconstructionError(
            f"The model was written, but it is {report.verdict} and --strict asks for a good one. {reasons}",
            report,
        )
    return report


def tracks(
    input: StrPath,
    output: StrPath = "tracks.npz",
    *,
    images: StrPath | None = None,
    intrinsics: StrPath | None = None,
    focal: float | None = None,
    camera_model: str | None = None,
    cameras: str = "auto",
    rig: StrPath | None = None,
    preset: str = "default",
    config: StrPath | None = None,
    pairs: str | None = None,
    masks: StrPath | None = None,
    cluster: str | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> TracksResult:
    """Match a photo folder, a video or a COLMAP database's photos, and write the tracks."""
    from resfm_cli.frontend.rigs import RigFlag
    from resfm_cli.frontend.sources import Request
    from resfm_cli.frontend.stored_photos import CameraFlags
    from resfm_cli.pipeline.track_building import build_tracks

    options, path = resolve_options(preset, config, pairs=pairs), _tracks_destination(output)
    flags = CameraFlags.read(optional_path(intrinsics), focal, camera_model, cameras)
    request = Request(
        Path(input), flags, optional_path(images), optional_path(masks), cluster, RigFlag.read(rig, cameras)
    )
    seed, threads = checked_seed(seed), thread_count(threads)
    scene = build_tracks(request, path, options, seed=seed, threads=threads, progress=progress or SILENT)
    return _written(scene, path)


def label(colmap: StrPath, tracks: StrPath = "tracks.npz", output: StrPath | None = None) -> TracksResult:
    """Mark each observation as inlier or outlier against a COLMAP model, in `output` or else in place."""
    from resfm_cli.formats.colmap.model_files import read_model
    from resfm_cli.formats.tracks_file import read_tracks
    from resfm_cli.tracking.labels import label_observations

    scene, path = read_tracks(Path(tracks)), _tracks_destination(output) if output else Path(tracks)
    outlier, labelled = label_observations(scene, read_model(Path(colmap)))
    return _written(replace(scene, outlier=outlier, labelled=labelled), path)


def evaluate(out: StrPath, gt: StrPath, *, plot: StrPath | None = None) -> "Evaluation":
    """Compare the poses of two models; each is a run's folder or a COLMAP model."""
    from resfm_cli.estimators.evaluation import evaluate_poses
    from resfm_cli.formats.colmap.model_files import read_model

    model, reference = read_model(Path(out)), read_model(Path(gt))
    evaluation = evaluate_poses(model, reference)
    if plot:
        from resfm_cli.output.pose_plot import plot_poses

        plot_poses(model, reference, Path(plot))
    return evaluation


def export(
    out: StrPath,
    dest: StrPath,
    *,
    format: str,
    images: StrPath | None = None,
    masks: StrPath | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> "ExportResult":
    """Write a run's largest model, or a COLMAP model, as another program wants it."""
    from resfm_cli.pipeline.exporting import export_run

    if format not in EXPORT_FORMATS:
        raise InputError(f"There is no format {format!r}. Choose one of {', '.join(EXPORT_FORMATS)}.")
    return export_run(
        Path(out),
        Path(dest),
        format,
        images=optional_path(images),
        masks=optional_path(masks),
        threads=thread_count(threads),
        progress=progress or SILENT,
    )


def train(config: StrPath, *, progress: Progress | None = None) -> TrainingResult:
    """Train a network, or go on from the checkpoint in the config's `run_folder`."""
    from resfm_cli.network.options import TrainingOptions

    options = apply_settings(TrainingOptions(), read_settings(Path(config)), str(config))
    from resfm_cli.pipeline.training.run import run_training

    options = options.relative_to(Path(config).parent)
    curves = run_training(options, progress or SILENT)
    return TrainingResult(
        options.output, options.run_folder / "curves.csv", len(curves), sum(row.seconds for row in curves)
    )


def _tracks_destination(output: StrPath) -> Path:
    """Checked before the work, which would otherwise be lost."""
    path = Path(output)
    if path.is_dir() or (path.exists() and path.suffix.lower() != ".npz"):
        raise InputError(f"{path} exists and is not a tracks file. Name a new file, such as tracks.npz.")
    from resfm_cli.util.atomic import writing

    with writing(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _written(scene: "TrackedScene", path: Path) -> TracksResult:
    from resfm_cli.formats.tracks_file import write_tracks

    write_tracks(scene, path)
    labelled, outliers = (
        0 if flags is None else int(flags.sum()) for flags in (scene.labelled, scene.outlier)
    )
    return TracksResult(
        path, len(scene.photo_set), scene.tracks.track_count, len(scene.tracks), labelled, outliers
    )

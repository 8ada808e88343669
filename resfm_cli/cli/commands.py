"""The commands. Each hands its arguments to the function of the same name and prints the result."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import resfm_cli
from resfm_cli.cli import flags, summary
from resfm_cli.cli.progress import showing_progress, showing_training
from resfm_cli.util.errors import ReconstructionError

app = typer.Typer(
    help="Photos in, COLMAP model out.",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"resfm {resfm_cli.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def reconstruct(
    input: Annotated[
        Path, Argument(metavar="INPUT", help="A photo folder, a video, a tracks file or a COLMAP database.")
    ],
    out: Annotated[Path, Argument(metavar="OUT", help="The folder for the model and the report.")],
    images: flags.Images = None,
    intrinsics: flags.Intrinsics = None,
    focal: flags.Focal = None,
    camera_model: flags.CameraModel = None,
    preset: flags.Preset = flags.PresetName.default,
    config: flags.Config = None,
    epochs: Annotated[
        int | None, Option(metavar="N", help="The most epochs of fine-tuning.", show_default="1000")
    ] = None,
    weights: Annotated[Path | None, Option(metavar="FILE", help="Weights from `resfm train`.")] = None,
    device: Annotated[
        flags.DeviceName | None, Option(help="Where the network and the matching run.", show_default="auto")
    ] = None,
    pairs: flags.Pairs = None,
    masks: flags.Masks = None,
    cluster: flags.Cluster = None,
    min_registered: Annotated[
        float,
        Option(metavar="SHARE", help="Exit 1 when the largest model holds a smaller share of the photos."),
    ] = 0.0,
    strict: Annotated[bool, Option("--strict", help="Exit 1 unless the verdict is good.")] = False,
    seed: flags.Seed = 0,
    threads: flags.Threads = None,
    quiet: flags.Quiet = False,
) -> None:
    """Find the camera poses and a sparse point cloud."""
    try:
        with showing_progress(quiet) as progress:
            report = resfm_cli.reconstruct(
                input,
                out,
                images=images,
                intrinsics=intrinsics,
                focal=focal,
                camera_model=camera_model,
                preset=preset.value,
                config=config,
                epochs=epochs,
                weights=weights,
                device=device and device.value,
                pairs=pairs and pairs.value,
                masks=masks,
                cluster=cluster,
                min_registered=min_registered,
                strict=strict,
                seed=seed,
                threads=threads,
                progress=progress,
            )
    except ReconstructionError as error:
        if error.report and not quiet:
            if error.report.models:  # Refused by --strict alone.
                summary.print_run(error.report, out, quiet)
            else:
                summary.print_failed_run(error.report, out)
        raise
    summary.print_run(report, out, quiet)


@app.command()
def tracks(
    input: Annotated[Path, Argument(metavar="IMAGES", help="A photo folder, a video or a COLMAP database.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The file to write.")] = Path(
        "tracks.npz"
    ),
    images: flags.Images = None,
    intrinsics: flags.Intrinsics = None,
    focal: flags.Focal = None,
    camera_model: flags.CameraModel = None,
    preset: flags.Preset = flags.PresetName.default,
    config: flags.Config = None,
    pairs: flags.Pairs = None,
    masks: flags.Masks = None,
    cluster: flags.Cluster = None,
    seed: flags.Seed = 0,
    threads: flags.Threads = None,
    quiet: flags.Quiet = False,
) -> None:
    """Match the photos and write their point tracks."""
    with showing_progress(quiet) as progress:
        result = resfm_cli.tracks(
            input,
            output,
            images=images,
            intrinsics=intrinsics,
            focal=focal,
            camera_model=camera_model,
            preset=preset.value,
            config=config,
            pairs=pairs and pairs.value,
            masks=masks,
            cluster=cluster,
            seed=seed,
            threads=threads,
            progress=progress,
        )
    if not quiet:
        summary.print_tracks(result)


@app.command()
def label(
    colmap: Annotated[Path, Option(metavar="MODEL", help="A COLMAP model of the same photos.")],
    tracks: Annotated[Path, Argument(metavar="TRACKS", help="The tracks file.")] = Path("tracks.npz"),
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="The file to write.", show_default="TRACKS"),
    ] = None,
) -> None:
    """Mark each observation of a tracks file as inlier or outlier."""
    summary.print_tracks(resfm_cli.label(colmap, tracks, output))


@app.command("eval")
def evaluate(
    out: Annotated[Path, Argument(metavar="OUT", help="A run's folder or a COLMAP model.")],
    gt: Annotated[Path, Argument(metavar="GT", help="The reference, likewise.")],
    json: Annotated[bool, Option("--json", help="Print JSON instead of a table.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw both sets of cameras: .png, .svg or .pdf.")
    ] = None,
) -> None:
    """Compare a model's poses with a reference's."""
    summary.print_evaluation(resfm_cli.evaluate(out, gt, plot=plot), as_json=json)


@app.command()
def export(
    out: Annotated[Path, Argument(metavar="OUT", help="A run's folder or a COLMAP model.")],
    dest: Annotated[Path, Argument(metavar="DEST", help="The folder to write; for ply, also a file.")],
    format: Annotated[flags.ExportFormat, Option(help="The program that will read it.")],
    images: flags.Images = None,
    masks: flags.Masks = None,
    threads: flags.Threads = None,
    quiet: flags.Quiet = False,
) -> None:
    """Prepare a model for splat, NeRF or mesh tools."""
    with showing_progress(quiet) as progress:
        result = resfm_cli.export(
            out, dest, format=format.value, images=images, masks=masks, threads=threads, progress=progress
        )
    if not quiet:
        summary.print_export(result)


@app.command()
def train(
    config: Annotated[Path, Argument(metavar="CONFIG.yaml", help="See examples/train-default.yaml.")],
) -> None:
    """Train a network on labelled tracks files."""
    with showing_training() as progress:
        result = resfm_cli.train(config, progress=progress)
    summary.print_training(result)

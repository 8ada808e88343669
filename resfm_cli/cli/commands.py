"""The commands. Each hands its arguments to the function of the same name and prints the result."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from resfm_cli import __version__, api
from resfm_cli.cli import summary
from resfm_cli.cli.flags import Quiet, flags_of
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
        print(f"resfm {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
@flags_of(api.reconstruct)
def reconstruct(
    input: Annotated[
        Path, Argument(metavar="INPUT", help="A photo folder, a video, a tracks file or a COLMAP database.")
    ],
    out: Annotated[Path, Argument(metavar="OUT", help="The folder for the model and the report.")],
    *,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Find the camera poses and a sparse point cloud."""
    try:
        with showing_progress(quiet) as progress:
            report = api.reconstruct(input, out, **flags, progress=progress)
    except ReconstructionError as error:
        if error.report and not quiet:
            if error.report.models:  # Refused by --strict alone.
                summary.print_run(error.report, out, quiet)
            else:
                summary.print_failed_run(error.report, out)
        raise
    summary.print_run(report, out, quiet)


@app.command()
@flags_of(api.tracks)
def tracks(
    input: Annotated[Path, Argument(metavar="IMAGES", help="A photo folder, a video or a COLMAP database.")],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The file to write.")] = Path(
        "tracks.npz"
    ),
    *,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Match the photos and write their point tracks."""
    with showing_progress(quiet) as progress:
        result = api.tracks(input, output, **flags, progress=progress)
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
    summary.print_tracks(api.label(colmap, tracks, output))


@app.command("eval")
@flags_of(api.evaluate)
def evaluate(
    out: Annotated[Path, Argument(metavar="OUT", help="A run's folder or a COLMAP model.")],
    gt: Annotated[Path, Argument(metavar="GT", help="The reference, likewise.")],
    json: Annotated[bool, Option("--json", help="Print JSON instead of a table.")] = False,
    **flags: Any,
) -> None:
    """Compare a model's poses with a reference's."""
    summary.print_evaluation(api.evaluate(out, gt, **flags), as_json=json)


@app.command()
@flags_of(api.export)
def export(
    out: Annotated[Path, Argument(metavar="OUT", help="A run's folder or a COLMAP model.")],
    dest: Annotated[Path, Argument(metavar="DEST", help="The folder to write; for ply, also a file.")],
    *,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Prepare a model for splat, NeRF or mesh tools."""
    with showing_progress(quiet) as progress:
        result = api.export(out, dest, **flags, progress=progress)
    if not quiet:
        summary.print_export(result)


@app.command()
def train(
    config: Annotated[Path, Argument(metavar="CONFIG.yaml", help="See examples/train-default.yaml.")],
) -> None:
    """Train a network on labelled tracks files."""
    with showing_training() as progress:
        result = api.train(config, progress=progress)
    summary.print_training(result)

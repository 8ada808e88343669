"""The commands. Each hands its arguments to the function of the same name and prints the result."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from resfm_cli import __version__, api
from resfm_cli.cli import summary
from resfm_cli.cli.flags import PATH, flags_of, quiet_flag
from resfm_cli.cli.progress import showing_progress, showing_training
from resfm_cli.util.errors import ReconstructionError


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # In the order below, and not by the alphabet.


def _set_up_completion(context: click.Context, flag: click.Parameter, asked: bool) -> None:
    if asked and not context.resilient_parsing:  # Tab parses the line too.
        from resfm_cli.cli.completion_setup import install_script, show_script

        (install_script if flag.name == "install_completion" else show_script)()
        context.exit()


_completion_flag = partial(click.option, is_flag=True, expose_value=False, callback=_set_up_completion)
_path_argument = partial(click.argument, type=PATH)
_output_flag = partial(click.option, "--output", "-o", type=PATH, metavar="FILE", help="The file to write.")


@click.group(cls=_Program, context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110})
@click.version_option(__version__, message="resfm %(version)s", help="Print the version.")
@_completion_flag("--install-completion", help="Set up completion for the current shell.")
@_completion_flag("--show-completion", help="Print the completion script for the current shell.")
def app() -> None:
    """Photos in, COLMAP model out."""


@app.command()
@_path_argument("input", help="A photo folder, a video, a tracks file or a COLMAP database.")
@_path_argument("out", help="The folder for the model and the report.")
@flags_of(api.reconstruct)
@quiet_flag
def reconstruct(input: Path, out: Path, quiet: bool, **flags: Any) -> None:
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
@_path_argument("input", metavar="IMAGES", help="A photo folder, a video or a COLMAP database.")
@_output_flag(default="tracks.npz", show_default=True)
@flags_of(api.tracks)
@quiet_flag
def tracks(input: Path, output: Path, quiet: bool, **flags: Any) -> None:
    """Match the photos and write their point tracks."""
    with showing_progress(quiet) as progress:
        result = api.tracks(input, output, **flags, progress=progress)
    if not quiet:
        summary.print_tracks(result)


@app.command()
@_path_argument("tracks", default="tracks.npz", help="The tracks file, which is tracks.npz unless named.")
@click.option(
    "--colmap", type=PATH, metavar="MODEL", required=True, help="A COLMAP model of the same photos."
)
@_output_flag(show_default="TRACKS")
def label(colmap: Path, tracks: Path, output: Path | None) -> None:
    """Mark each observation of a tracks file as inlier or outlier."""
    summary.print_tracks(api.label(colmap, tracks, output))


@app.command("eval")
@_path_argument("out", help="A run's folder or a COLMAP model.")
@_path_argument("gt", help="The reference, likewise.")
@click.option("--json", is_flag=True, help="Print JSON instead of a table.")
@flags_of(api.evaluate)
def evaluate(out: Path, gt: Path, json: bool, **flags: Any) -> None:
    """Compare a model's poses with a reference's."""
    summary.print_evaluation(api.evaluate(out, gt, **flags), as_json=json)


@app.command()
@_path_argument("out", help="A run's folder or a COLMAP model.")
@_path_argument("dest", help="The folder to write; for ply, also a file.")
@flags_of(api.export)
@quiet_flag
def export(out: Path, dest: Path, quiet: bool, **flags: Any) -> None:
    """Prepare a model for splat, NeRF or mesh tools."""
    with showing_progress(quiet) as progress:
        result = api.export(out, dest, **flags, progress=progress)
    if not quiet:
        summary.print_export(result)


@app.command()
@_path_argument("config", metavar="CONFIG.yaml", help="See examples/train-default.yaml.")
def train(config: Path) -> None:
    """Train a network on labelled tracks files."""
    with showing_training() as progress:
        result = api.train(config, progress=progress)
    summary.print_training(result)

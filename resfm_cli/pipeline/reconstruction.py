"""The stages of a reconstruction, in order."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from resfm_cli import __version__
from resfm_cli.context.networks import Estimator
from resfm_cli.context.options import Options
from resfm_cli.context.runtime import Clock, Run, single_threaded_libraries
from resfm_cli.formats.colmap.model_numbering import database_conflict, database_numbering
from resfm_cli.frontend.sources import Request, Source, load_source
from resfm_cli.output.frame import natural_frame
from resfm_cli.output.page import Evidence, write_page
from resfm_cli.output.page_data import plan_thumbnails
from resfm_cli.output.report import Report
from resfm_cli.output.report_file import write_report
from resfm_cli.photos.colors import color_points, plan_colors
from resfm_cli.pipeline.cached_mapping import cached_mapping
from resfm_cli.pipeline.reporting import model_report, name_count, network_report, photo_reports, run_verdict
from resfm_cli.pipeline.run_folder import RunFolder
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Reason
from resfm_cli.util.errors import InputError, ReconstructionError
from resfm_cli.util.prefetch import Prefetcher


def run_reconstruction(
    request: Request,
    out: Path,
    preset: str,
    options: Options,
    min_registered: float,
    seed: int,
    threads: int,
    network: Estimator,
    clock: Clock,
) -> Report:
    """Write the models and the reports. A failed verdict is returned, and writes no model."""
    if request.kind() == "photos" and out.resolve() == request.path.resolve():
        raise InputError(
            f"{out} is the photo folder, which resfm never writes to. Name another folder for the result."
        )
    ready_made = not options.network.weights and options.network.weights_file.is_file()
    if options.network.device not in ("auto", "cpu") or not ready_made:
        network.device()  # Say at once what is wrong with these, not after the matching.
    blank = Report(
        verdict="failed",
        reasons=[],
        input=str(request.path.absolute()),
        images=None,
        preset=preset,
        seed=seed,
        photo_count=0,
        registered=0,
        models=[],
        photos=[],
        seconds={},
        masks=str(request.masks.absolute()) if request.masks else None,
        resfm_version=__version__,
    )
    with (
        RunFolder(out) as folder,
        single_threaded_libraries(),
        closing(Prefetcher(threads - 1)) as prefetcher,
    ):
        run = Run(options, seed, threads, folder.cache, clock, prefetcher)
        try:
            source = load_source(request, out, run)
            blank = replace(blank, photo_count=name_count(source.photo_set))
            if source.folder:
                plan_colors(source.photo_set, source.folder, prefetcher)
                plan_thumbnails(source.photo_set, source.folder.absolute(), prefetcher)
            report, evidence = _reconstruct(source, blank, min_registered, folder, run, network)
        except ReconstructionError as error:
            report = replace(blank, reasons=[Reason("stopped", str(error), "")])
            evidence = Evidence([], None, np.zeros((0, 3), np.int64), None, None)
        write_page(
            replace(report, seconds=clock.seconds(), notes=clock.notes), evidence, out, threads, prefetcher
        )
        report = replace(report, seconds=clock.seconds(), notes=clock.notes)
        write_report(report, out)
    return report


def _reconstruct(
    source: Source, blank: Report, min_registered: float, folder: RunFolder, run: Run, network: Estimator
) -> tuple[Report, Evidence]:
    mapping = cached_mapping(MatchedPhotos(source.photo_set, source.matches, source.tracks), run, network)
    verdict, reasons, written = run_verdict(source, mapping, min_registered)

    run.progress.start("writing")
    framed = [natural_frame(solution.model) for solution in written]
    models = [
        color_points(model, source.folder, run.threads, run.prefetcher) if source.folder else model
        for model, _ in framed
    ]
    models = [_numbered(model, number, source, run) for number, model in enumerate(models)]
    for note in mapping.notes + folder.publish_models(models):
        run.progress.note(note)
    classification = mapping.solutions[0].classification if mapping.solutions else None
    report = replace(
        blank,
        verdict=verdict,
        reasons=reasons,
        images=str(source.folder.absolute()) if source.folder else None,
        registered=name_count(models[0].photo_set) if models else 0,
        models=[model_report(number, written[number], frame) for number, (_, frame) in enumerate(framed)],
        photos=photo_reports(source, mapping, written, reasons),
        masked_photos=source.masked_photos,
        pair_choice=source.pair_choice,
        pairs_tried=source.pairs_tried,
        pairs_verified=len(source.matches.pairs),
        network=network_report(classification) if classification else None,
    )
    pairs = np.column_stack([source.matches.edges, source.matches.counts])
    read, removed = (classification.observations, classification.removed) if classification else (None, None)
    return report, Evidence(models, source.photo_set, pairs, read, removed)


def _numbered(model: Model, number: int, source: Source, run: Run) -> Model:
    """With its database's ids and keypoints, so that COLMAP can carry on from the two."""
    if source.database is None:
        return model
    if conflict := database_conflict(model.photo_set, source.database):
        run.progress.note(
            f"In sparse/{number}, {conflict}. A recent COLMAP opens this model, "
            "but will not triangulate or register photos in it from this database."
        )
    numbering = database_numbering(model.photo_set, model.observations, source.database, source.matches)
    return replace(model, numbering=numbering)

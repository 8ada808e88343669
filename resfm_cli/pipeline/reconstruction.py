"""The stages of a reconstruction, in order."""

from contextlib import closing
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path

import numpy as np

from resfm_cli import __version__
from resfm_cli.context.networks import Estimator
from resfm_cli.context.options import Options
from resfm_cli.context.runtime import Clock, Run, single_threaded_libraries
from resfm_cli.formats.colmap.model_numbering import database_conflict, database_numbering
from resfm_cli.frontend.rigs import folders_as_rig
from resfm_cli.frontend.sources import Request, Source, load_source
from resfm_cli.mapper.rigs import moves_as_one
from resfm_cli.mapper.solution import Mapping
from resfm_cli.output.page import Evidence, write_page
from resfm_cli.output.page_data import plan_thumbnails
from resfm_cli.output.report import Report
from resfm_cli.output.report_file import write_report
from resfm_cli.output.rig_numbering import with_rig_numbering
from resfm_cli.photos.colors import color_points, plan_colors
from resfm_cli.photos.wording import counted, some
from resfm_cli.pipeline.known_poses import PoseFlags, PoseInput, with_pose_fates
from resfm_cli.pipeline.reporting import model_report, name_count, network_report, photo_reports, run_verdict
from resfm_cli.pipeline.run_folder import RunFolder
from resfm_cli.pipeline.turned_photos import map_with_checked_turns
from resfm_cli.pipeline.world.framing import put_in_frames
from resfm_cli.pipeline.world.references import References
from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Reason
from resfm_cli.util.allocator import favour_memory
from resfm_cli.util.errors import InputError, ReconstructionError
from resfm_cli.util.parallel import spare_cores
from resfm_cli.util.prefetch import Prefetcher
from resfm_cli.util.progress import Progress

_LARGE_PHOTOS = 500


@dataclass(frozen=True)
class Job:
    """All that was asked of a run."""

    request: Request
    out: Path
    options: Options
    _: KW_ONLY
    preset: str  # Only for the report: `options` already holds its settings.
    seed: int
    threads: int
    min_registered: float
    references: References = field(default_factory=References)
    poses: PoseFlags = field(default_factory=PoseFlags)


def run_reconstruction(job: Job, network: Estimator, progress: Progress) -> Report:
    """Match, map, judge, then write the models and the reports. A failed verdict writes no model."""
    clock = Clock(progress)
    _check_before_work(job, network)
    report = _blank_report(job)
    with (
        RunFolder(job.out) as folder,
        single_threaded_libraries(),
        spare_cores(job.threads - 1),
        closing(Prefetcher(job.threads - 1)) as prefetcher,
    ):
        run = Run(job.options, job.seed, job.threads, folder.cache, clock, prefetcher, job.request.cluster)
        poses = PoseInput.read(job.poses, folder)
        try:
            source = load_source(replace(job.request, poses=poses.given), job.out, run)
            report = replace(report, photo_count=name_count(source.photo_set))
            job.references.check_source(source, clock)
            _plan_prefetch(source, prefetcher)

            _end_stage(source)
            source, mapping = map_with_checked_turns(source, run, network)
            _end_stage(source)
            mapping, frames = put_in_frames(mapping, job.references, source, run)
            verdict, reasons, accepted = run_verdict(source, mapping, job.min_registered)

            clock.start("writing")
            frames = poses.with_earlier_frame(frames)
            models = [_colored(solution.model, source, run) for solution in accepted]
            models = [_numbered(model, number, source, run) for number, model in enumerate(models)]
            models = [with_rig_numbering(model) if model.photo_set.has_rig else model for model in models]
            poses.spare_own_model(accepted)
            hints = poses.rig_notes() if poses.given else _rig_notes(source, mapping, models)
            for note in mapping.notes + hints + folder.publish_models(models):
                clock.note(note)

            report = replace(
                _with_statistics(report, source, mapping),
                verdict=verdict,
                reasons=reasons,
                registered=name_count(models[0].photo_set) if models else 0,
                models=[model_report(number, each, frames[number]) for number, each in enumerate(accepted)],
                photos=with_pose_fates(photo_reports(source, mapping, accepted, reasons), accepted),
            )
            evidence = _page_evidence(models, source, mapping)
        except ReconstructionError as error:
            report = replace(report, reasons=[Reason("stopped", str(error), "")])
            evidence = Evidence([], None, np.zeros((0, 3), np.int64), None, None)
        for note in poses.spare_own_report(report.verdict):
            clock.note(note)
        write_page(_timed(report, clock), evidence, job.out, job.threads, prefetcher)
        report = _timed(report, clock)  # Again, to count the page.
        write_report(report, job.out)
        if report.verdict != "failed":
            folder.cache.drop_unused()
    return report


def _check_before_work(job: Job, network: Estimator) -> None:
    job.poses.check({"--rig": job.request.rig})
    if job.request.kind() == "photos" and job.out.resolve() == job.request.path.resolve():
        raise InputError(
            f"{job.out} is the photo folder, which resfm never writes to. Name another folder for the result."
        )
    job.references.check_request(job.request, job.out)
    if job.request.cluster is not None:  # From a tracks file, the run may connect late or never.
        from resfm_cli.context.cluster import check_cluster_flag

        check_cluster_flag(job.request.cluster)
    options = job.options.network
    shipped_weights = not options.weights and options.weights_file.is_file()
    if options.device not in ("auto", "cpu") or not shipped_weights:
        network.device()  # Say at once what is wrong with these, not after the matching.


def _blank_report(job: Job) -> Report:
    return Report(
        verdict="failed",
        reasons=[],
        input=str(job.request.path.absolute()),
        images=None,
        preset=job.preset,
        seed=job.seed,
        photo_count=0,
        registered=0,
        models=[],
        photos=[],
        seconds={},
        masks=str(job.request.masks.absolute()) if job.request.masks else None,
        resfm_version=__version__,
    )


def _end_stage(source: Source) -> None:
    if len(source.photo_set) >= _LARGE_PHOTOS:  # In a small scene, taking the memory again costs more.
        favour_memory()


def _plan_prefetch(source: Source, prefetcher: Prefetcher) -> None:
    """The photos are decoded for colours and thumbnails on the cores that the mapper leaves idle."""
    if source.folder:
        plan_colors(source.photo_set, source.folder, prefetcher)
        plan_thumbnails(source.photo_set, source.folder.absolute(), prefetcher)


def _rig_notes(source: Source, mapping: Mapping, models: list[Model]) -> list[str]:
    if source.photo_set.has_rig:
        bare = [
            model.photo_set.names[image]
            for model in models
            for image in np.setdiff1d(np.arange(len(model.photo_set)), model.observations.image)
        ]
        return [f"The rig alone placed {counted(len(bare), 'photo')} without points: {some(bare)}."] * bool(
            bare
        )
    as_rig = folders_as_rig(source.photo_set)
    if as_rig and moves_as_one(as_rig, mapping):
        return [
            "The folders look like the cameras of a rig. If they are, --rig folders makes them move as one."
        ]
    return []


def _colored(model: Model, source: Source, run: Run) -> Model:
    return color_points(model, source.folder, run.parallel_map, run.prefetcher) if source.folder else model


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


def _with_statistics(report: Report, source: Source, mapping: Mapping) -> Report:
    """What the front end and the network did."""
    classification = mapping.solutions[0].classification if mapping.solutions else None
    return replace(
        report,
        images=str(source.folder.absolute()) if source.folder else None,
        masked_photos=source.masked_photos,
        pair_choice=source.pair_choice,
        pairs_tried=source.pairs_tried,
        pairs_verified=len(source.matches.pairs),
        network=network_report(classification) if classification else None,
    )


def _page_evidence(models: list[Model], source: Source, mapping: Mapping) -> Evidence:
    classification = mapping.solutions[0].classification if mapping.solutions else None
    pairs = np.column_stack([source.matches.edges, source.matches.counts])
    read, removed = (classification.observations, classification.removed) if classification else (None, None)
    return Evidence(models, source.photo_set, pairs, read, removed, source.ignored)


def _timed(report: Report, clock: Clock) -> Report:
    return replace(report, seconds=clock.seconds(), notes=clock.notes)

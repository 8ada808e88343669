"""The stages after the front end, in order: map, judge, and write the models."""

from dataclasses import replace

import numpy as np

from resfm_cli.context.networks import Estimator
from resfm_cli.context.runtime import Run
from resfm_cli.formats.colmap.model_numbering import database_conflict, database_numbering
from resfm_cli.frontend.rigs import folders_as_rig
from resfm_cli.frontend.sources import Source
from resfm_cli.mapper.rigs import moves_as_one
from resfm_cli.mapper.solution import Mapping
from resfm_cli.output.page import Evidence
from resfm_cli.output.report import Report
from resfm_cli.output.rig_numbering import with_rig_numbering
from resfm_cli.photos.colors import color_points
from resfm_cli.photos.wording import counted, some
from resfm_cli.pipeline.job import Job
from resfm_cli.pipeline.known_poses import PoseInput
from resfm_cli.pipeline.previews import Previews
from resfm_cli.pipeline.reporting import (
    model_report,
    network_report,
    photo_reports,
    run_verdict,
    with_pose_fates,
)
from resfm_cli.pipeline.turned_photos import map_with_checked_turns
from resfm_cli.pipeline.world.framing import put_in_frames
from resfm_cli.scene.model import Model
from resfm_cli.util.allocator import favour_memory

_LARGE_PHOTOS = 500


def map_and_publish(
    job: Job, source: Source, poses: PoseInput, report: Report, *, run: Run, network: Estimator
) -> tuple[Report, Evidence]:
    """The report, filled in, and what its page shows."""
    previews = Previews(source.photo_set, source.folder, run.prefetcher)

    _end_stage(source)
    source, mapping = map_with_checked_turns(source, run, network)
    _end_stage(source)
    mapping, frames = put_in_frames(mapping, job.references, source, run)
    verdict, reasons, accepted = run_verdict(source, mapping, job.min_registered)

    run.progress.start("writing")
    frames = poses.with_earlier_frame(frames)
    models = [solution.model for solution in accepted]
    if source.folder:
        models = [color_points(model, previews.of, run.parallel_map) for model in models]
    models = [_numbered(model, number, source, run) for number, model in enumerate(models)]
    models = [with_rig_numbering(model) if model.photo_set.has_rig else model for model in models]
    poses.spare_own_model(models)
    hints = poses.rig_notes() if poses.given else _rig_notes(source, mapping, models)
    for note in mapping.notes + hints + poses.folder.publish_models(models):
        run.progress.note(note)

    report = replace(
        _with_statistics(report, source, mapping),
        verdict=verdict,
        reasons=reasons,
        registered=models[0].photo_set.name_count if models else 0,
        models=[model_report(number, each, frames[number]) for number, each in enumerate(accepted)],
        photos=with_pose_fates(photo_reports(source, mapping, accepted, reasons), accepted),
    )
    return report, _page_evidence(models, source, mapping, previews)


def _end_stage(source: Source) -> None:
    if len(source.photo_set) >= _LARGE_PHOTOS:  # In a small scene, taking the memory again costs more.
        favour_memory()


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


def _page_evidence(models: list[Model], source: Source, mapping: Mapping, previews: Previews) -> Evidence:
    classification = mapping.solutions[0].classification if mapping.solutions else None
    pairs = np.column_stack([source.matches.edges, source.matches.counts])
    read, removed = (classification.observations, classification.removed) if classification else (None, None)
    return Evidence(models, source.photo_set, pairs, read, removed, source.ignored, previews.thumbnails)

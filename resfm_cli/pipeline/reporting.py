"""Turn what the stages found into a verdict on the run and the parts of its report."""

from dataclasses import replace

import numpy as np

from resfm_cli.frontend.sources import Source
from resfm_cli.mapper.posed_solution import PosedSolution
from resfm_cli.mapper.solution import Classification, Mapping, Solution
from resfm_cli.output.report import (
    CameraReport,
    FrameReport,
    GivenPose,
    ModelReport,
    NetworkReport,
    PhotoReport,
)
from resfm_cli.pipeline.diagnosis import why_no_model, why_not_placed
from resfm_cli.scene.reasons import Reason, Verdict
from resfm_cli.util.arrays import group_indices

_DOUBTFUL_SHARE = 0.5
_SEE_PHOTOS = "The report says for each photo why it was left out."


def run_verdict(
    source: Source, mapping: Mapping, min_registered: float
) -> tuple[Verdict, list[Reason], list[Solution]]:
    """The verdict, its reasons, and the solutions to write."""
    trusted = [solution for solution in mapping.solutions if solution.judgement.verdict != "failed"]
    if not trusted or trusted[0] is not mapping.solutions[0]:
        return "failed", why_no_model(source, mapping), []
    judgement = trusted[0].judgement
    placed, total = trusted[0].model.photo_set.name_count, source.photo_set.name_count
    held = f"The largest model holds only {placed} of {total} photos"
    if placed / total < min_registered:
        message = f"{held}, under the share of {min_registered:g} asked for."
        return "failed", [Reason("min_registered", message, _SEE_PHOTOS)], []
    if placed / total < _DOUBTFUL_SHARE:
        return "doubtful", [Reason("few_photos", f"{held}.", _SEE_PHOTOS), *judgement.reasons], trusted
    return judgement.verdict, judgement.reasons, trusted


def model_report(number: int, solution: Solution, frame: FrameReport) -> ModelReport:
    model = solution.model
    cameras = [
        CameraReport(
            model=camera.model,
            width=camera.width,
            height=camera.height,
            focal_px=float(camera.focal_px),
            focal_source=camera.focal_source,
            photos=len(images),
            params=[float(each) for each in camera.params],
            refined=list(camera.free_terms),
            focal_uncertainty=_uncertainty(solution, "focal", images[0]),
            choices=list(camera.choice.reasons),
        )
        for camera, (_, images) in zip(
            model.photo_set.cameras, group_indices(model.photo_set.camera_index), strict=True
        )
    ]
    return ModelReport(
        path=f"sparse/{number}",
        photos=model.photo_set.name_count,
        points=len(model.points),
        observations=len(model.observations),
        mean_error_px=float(model.errors_px.mean()),
        verdict=solution.judgement.verdict,
        reasons=solution.judgement.reasons,
        cameras=cameras,
        frame=frame,
    )


def photo_reports(
    source: Source, mapping: Mapping, written: list[Solution], run_reasons: list[Reason]
) -> list[PhotoReport]:
    found: dict[int, PhotoReport] = {}
    for number, solution in enumerate(written):
        image, size = solution.model.observations.image, len(solution.images)
        counts, sums = np.bincount(image, minlength=size), np.bincount(image, solution.model.errors_px, size)
        for place, index in enumerate(solution.images.tolist()):
            found[index] = PhotoReport(
                name="",
                model=number,
                observations=int(counts[place]),
                mean_error_px=float(sums[place] / counts[place]) if counts[place] else None,
                rotation_uncertainty_deg=_uncertainty(solution, "rotation_deg", place),
                position_uncertainty=_uncertainty(solution, "position", place),
            )
    reports = []
    for index, (photo, reason) in enumerate(
        zip(source.photo_set.photos, why_not_placed(source, mapping, run_reasons), strict=True)
    ):
        for name in (photo.name, *photo.copies):
            copy_of = None if name == photo.name else photo.name
            if index in found:
                reports.append(replace(found[index], name=name, copy_of=copy_of))
            else:
                reports.append(PhotoReport(name, None, reason=reason, copy_of=copy_of))
    return reports + [
        PhotoReport(each.name, None, reason=Reason("skipped", each.reason, each.remedy))
        for each in source.skipped
    ]


def _uncertainty(solution: Solution, name: str, image: int) -> float | None:
    """None where it is unbounded."""
    uncertainty = solution.judgement.uncertainty
    value = float(getattr(uncertainty, name)[image]) if uncertainty else np.inf
    return value if np.isfinite(value) else None


def network_report(classification: Classification) -> NetworkReport:
    return NetworkReport(
        classification.device,
        len(classification.observations),
        int(classification.removed.sum()),
        classification.losses.tolist(),
    )


def with_pose_fates(photos: list[PhotoReport], accepted: list[Solution]) -> list[PhotoReport]:
    """Say of each photo that came with a pose what became of it."""
    if not accepted or not isinstance(solution := accepted[0], PosedSolution):
        return photos
    seen = {report.name for report in photos if report.observations}
    fates: dict[str, GivenPose] = {}
    for photo in solution.model.photo_set.photos:
        wrong = photo.name in solution.wrong
        if photo.known_pose and photo.name in seen:
            fates[photo.name] = "kept" if photo.known_pose.held else "replaced" if wrong else "refined"
        elif photo.known_pose:
            fates[photo.name] = "contradicted" if wrong else "unchecked"
    return [replace(each, given_pose=fates.get(each.copy_of or each.name)) for each in photos]

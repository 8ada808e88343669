"""Words for what went wrong: with the whole run, and with each photo that was not placed."""

from dataclasses import replace

import numpy as np

from resfm_cli.frontend.sources import Source
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.mapper.solution import Mapping
from resfm_cli.scene.reasons import Reason

_FEW_KEYPOINTS = 150

_NO_TEXTURE = Reason(
    "no_texture",
    "There is too little texture to match: bare, blurred, dark or masked surfaces.",
    "Shoot in good light with textured things in view, or put some there.",
)
_STILL = Reason(
    "still_camera",
    "The camera stood still: what the photos share lies at the same place in each.",
    "Move the camera between shots. For an object on a turntable, fill the frame with it "
    "and mask the background with --masks.",
)
_TURNED = Reason(
    "no_parallax",
    "The camera only turned, as for a panorama, so nothing has a depth.",
    "Take a few steps sideways between shots instead of turning on the spot.",
)
_NO_OVERLAP = Reason(
    "no_overlap",
    "No other photo shows the same things.",
    "Add photos in between, so that each overlaps its neighbours by two thirds.",
)
_TOO_CLOSE = Reason(
    "no_structure",
    "The two photos match, but fix too few 3D points.",
    "Take a wider step sideways between them, and add a third.",
)
_ONE_PARTNER = Reason(
    "lone_pair", "It overlaps only one other photo, and no third one bears the pair out.", _NO_OVERLAP.remedy
)
_WEAK = Reason(
    "weak_support", "It matches other photos, but too few points fix its position.", _NO_OVERLAP.remedy
)
_IN_FAILED = Reason(
    "failed_model",
    "Its group of photos gave no model that can be trusted.",
    "See the reasons of the run, or add photos that overlap it.",
)
_TOO_FEW_OTHERS = Reason(
    "min_registered",
    "It was placed, but too few others were, so no model was written.",
    "Lower --min-registered to get this model.",
)


def why_no_model(source: Source, mapping: Mapping) -> list[Reason]:
    if mapping.solutions:
        return mapping.solutions[0].judgement.reasons
    if len(mapping.pure_rotation):
        return [_TURNED]
    if source.still_pairs >= max(len(source.photo_set) // 2, len(source.matches.pairs)):
        return [_STILL]
    if source.tracks is None and np.median([len(each) for each in source.matches.keypoints]) < _FEW_KEYPOINTS:
        return [_NO_TEXTURE]
    pairs = len(source.matches.pairs)
    if len(source.photo_set) == 2:
        return [
            _TOO_CLOSE if pairs else replace(_NO_OVERLAP, message="The two photos do not overlap enough.")
        ]
    message = f"No three of the {len(source.photo_set)} photos overlap enough ({pairs} pairs match)."
    return [Reason(_NO_OVERLAP.code, message, _NO_OVERLAP.remedy)]


def why_not_placed(source: Source, mapping: Mapping, run_reasons: list[Reason]) -> list[Reason]:
    """For each photo, the reason that applies if it is in no model."""
    component = connected_components(source.matches.edges, len(source.photo_set))
    linked = np.bincount(component)[component]
    reasons = [_WEAK if size > 2 else _ONE_PARTNER if size == 2 else _NO_OVERLAP for size in linked]
    if len(linked) == 2 and source.matches.pairs:
        reasons = [_TOO_CLOSE] * 2
    still = _STILL in run_reasons
    too_few = any(reason.code == _TOO_FEW_OTHERS.code for reason in run_reasons)
    for image in np.flatnonzero(linked == 1):
        bare = source.tracks is None and len(source.matches.keypoints[image]) < _FEW_KEYPOINTS
        reasons[image] = _STILL if still else _NO_TEXTURE if bare else _NO_OVERLAP
    for image in mapping.pure_rotation:
        reasons[image] = _TURNED
    failed = next((reason for reason in run_reasons if reason.code.startswith("poses_")), _IN_FAILED)
    for solution in mapping.solutions:
        withheld = too_few and solution.judgement.verdict != "failed"
        for image in solution.images:
            reasons[image] = (
                _TOO_FEW_OTHERS if withheld else failed if solution is mapping.solutions[0] else _IN_FAILED
            )
    return reasons

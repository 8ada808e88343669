"""The verdict on a model: every check, and the worst that they find."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from resfm_cli.estimators.bundle.covariance import Uncertainty
from resfm_cli.geometry.graphs import maximum_spanning_forest
from resfm_cli.scene.matches import Matches
from resfm_cli.scene.model import Model
from resfm_cli.scene.reasons import Finding, Reason, Verdict
from resfm_cli.util.parallel import side_by_side
from resfm_cli.verdict import conflicts, flat_scenes, links, look_alikes, pairs, residuals, tags, uncertainty
from resfm_cli.verdict.pair_errors import pair_coverage, pair_errors_px
from resfm_cli.verdict.support_score import three_view_support

_CONTRADICTED_PX = 4.0
_OF_FOLDS = ("contradicted_pairs", "look_alikes")
_SEVERITY: tuple[Verdict, ...] = ("good", "doubtful", "failed")


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    reasons: list[Reason]
    support: float = 0.0  # Of two solutions of one scene, the one with more is the better.
    explained_share: float = 0.0  # Of the verified matches between its photos.
    fragile: bool = False  # Nothing speaks against it, but another model might fit as well.
    uncertainty: Uncertainty | None = None
    outvoted: tuple[int, ...] = ()  # The model's photos that most of their own pairs contradict.

    @property
    def may_be_folded(self) -> bool:
        return any(reason.code in _OF_FOLDS for reason in self.reasons)


def judge(model: Model, matches: Matches) -> Judgement:
    """`matches` are the verified ones between the model's photos, in its numbering."""
    if not matches.pairs or not len(model.points):
        return Judgement(
            "failed", [Reason("no_structure", "The photos fix no 3D points.", links.MORE_PHOTOS)]
        )
    thin, pattern_px = links.is_thinly_linked(model), residuals.structure(model)
    spread, conflict, errors_px, coverage, support = side_by_side(
        lambda: uncertainty.uncertainty_of(model, thin, pattern_px[1]),
        lambda: conflicts.conflicting_structure(model),
        lambda: pair_errors_px(model, matches),
        lambda: pair_coverage(model, matches),
        lambda: three_view_support(model),
    )
    contradicted = errors_px > _CONTRADICTED_PX
    tree = maximum_spanning_forest(matches.edges, coverage, len(model.photo_set))
    outvoted = pairs.outvoted_photos(matches, contradicted, coverage)
    findings = (
        pairs.contradictions(model, matches, contradicted, tree, coverage, outvoted)
        or pairs.strain(model, matches, errors_px)
        or pairs.unsupported_photos(model, matches, errors_px),
        look_alikes.look_alikes(model, matches, ~contradicted) or conflict,
        pairs.scale_jumps(model, matches, tree[~contradicted[tree]]),
        links.weak_link(model) or links.weak_hinge(model),
        links.parallax(model)
        or uncertainty.uncertain_poses(spread)
        or uncertainty.open_zoom(model, spread)
        or tags.runaway_focal(model, spread)
        or flat_scenes.flat_scene(model, spread),
        residuals.residual_pattern(model, *pattern_px),
        tags.focal_disagreement(model, spread),
        tags.gps_disagreement(model),
    )
    explained = float(np.average(~contradicted, weights=matches.counts + 1e-9))
    judgement = Judgement("good", [], support, explained, thin, spread, tuple(outvoted.tolist()))
    for finding in findings:
        judgement = with_finding(judgement, finding)
    return judgement


def with_doubts_of(judgement: Judgement, others: Sequence[Judgement]) -> Judgement:
    """The others are of the same model. A sign of a fold stands unless most of them lack it."""
    for code in _OF_FOLDS:
        found = [reason for each in others for reason in each.reasons if reason.code == code]
        if 2 * len(found) > len(others) and all(reason.code != code for reason in judgement.reasons):
            judgement = with_finding(judgement, Finding("doubtful", found[0]))
    return judgement


def with_finding(judgement: Judgement, finding: Finding | None) -> Judgement:
    if finding is None:
        return judgement
    verdict = max(judgement.verdict, finding.verdict, key=_SEVERITY.index)
    return replace(judgement, verdict=verdict, reasons=[*judgement.reasons, finding.reason])

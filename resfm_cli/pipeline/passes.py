"""Map the first pass's matches; where that leaves photos out or in doubt, try harder."""

from dataclasses import replace

from resfm_cli.context.networks import Estimator
from resfm_cli.context.runtime import Run
from resfm_cli.frontend.corner_pass import follow_corners
from resfm_cli.frontend.second_pass import match_generously
from resfm_cli.frontend.sources import Source
from resfm_cli.mapper.admission import with_admitted
from resfm_cli.mapper.bare.corner_model import wants_corners, with_corner_model
from resfm_cli.mapper.second_pass import (
    better_mapping,
    despite,
    for_guided_matches,
    outranks,
    weak_parts,
)
from resfm_cli.mapper.solution import Mapping
from resfm_cli.pipeline.cached_mapping import cached_mapping, mapper_of
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.util.errors import InputError


def map_in_passes(source: Source, run: Run, network: Estimator) -> tuple[Source, Mapping]:
    """The mapping, and the source with the matches that it was made of."""
    if not run.options.guided and any(camera.spherical for camera in source.photo_set.cameras):
        raise InputError(
            "The paper's network sees only ahead, so it cannot solve 360° photos. "
            "Use the default --preset and --weights."
        )
    scene = MatchedPhotos(source.photo_set, source.matches, source.tracks)
    can_match = run.options.retry and source.first_pass is not None
    first = cached_mapping(scene, run, network, brief=can_match)
    if not can_match:
        return source, first
    richer, mapping = _second_pass(source, scene, first, run, network)
    if wants_corners(scene, mapping):
        links, mapper = follow_corners(source, run), mapper_of(run, network)
        key = "corners", scene, links, mapping, run.options
        mapping = run.cached(key, lambda: with_corner_model(scene, links, mapping, mapper))
    return richer, mapping


def _second_pass(
    source: Source, scene: MatchedPhotos, first: Mapping, run: Run, network: Estimator
) -> tuple[Source, Mapping]:
    if (part := weak_parts(scene, first)) is None:
        return source, first
    mapper, guided = mapper_of(run, network), replace(run, options=for_guided_matches(run.options))
    generous, tentative = match_generously(source, part, run)
    best, matches = first, source.matches
    # A model that has joined two parts can vouch for more pairs between them, so it gets another round.
    for last in (False, True):
        richer = with_admitted(scene, generous, tentative, best, mapper)
        brief = not last and _joins_parts(first, len(part))
        mapping = cached_mapping(richer, guided, network, brief)
        better = better_mapping(mapping, first, scene, mapper)
        if better and (best is first or outranks(better, best)):
            best, matches = better, richer.matches
        if not (brief and better and better.solutions[0].wants_matches(len(part))):
            break
    if best is first:
        return source, despite(first, mapping)
    before, after = (len(each.solutions[0].images) if each.solutions else 0 for each in (first, best))
    gain = f"placed {after - before} more" if after > before else "tied them in firmly"
    note = f"Some photos were weakly held; matching them again more generously {gain}."
    tried = source.pairs_tried + (
        0 if source.pair_choice == "exhaustive" else len(matches.pairs) - len(scene.matches.pairs)
    )
    return replace(source, matches=matches, pairs_tried=tried), replace(best, notes=[note, *best.notes])


def _joins_parts(first: Mapping, photo_count: int) -> bool:
    return not first.solutions or len(first.solutions[0].images) < photo_count

from dataclasses import replace

import numpy as np

from resfm_cli.scene.tracks import Tracks
from resfm_cli.verdict.conflicts import conflicting_structure
from tests.support.lens_scenes import keeping, lens, observe
from tests.support.output_scenes import looking


def wall():
    poses = looking(np.outer(np.arange(8), (0.1, 0, 0)), (0, 1, 0))
    return observe(lens(), poses, per_photo=120, depths=(6, 6.2), views=8)


def split(model, where):
    """There, the odd photos and the even ones each have points of their own."""
    seen = model.observations
    track = 2 * seen.track + (where[seen.track] & (seen.image % 2 == 1))
    order = np.argsort(track, kind="stable")
    apart = replace(
        model,
        points=model.points.repeat(2, axis=0),
        observations=Tracks(seen.image, track, seen.xy).take(order),
    )
    return keeping(apart, np.ones(len(seen), bool))


def test_other_points_on_half_of_one_surface_betray_a_fold():
    model = wall()
    assert conflicting_structure(model) is None
    assert conflicting_structure(split(model, model.points[:, 0] > 0.3)).reason.code == "look_alikes"


def test_tracks_that_are_merely_broken_do_not():
    model = wall()
    assert conflicting_structure(split(model, np.arange(len(model.points)) % 2 == 0)) is None
    assert conflicting_structure(split(model, np.ones(len(model.points), bool))) is None

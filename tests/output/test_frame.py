from dataclasses import replace

import numpy as np
import pymap3d
import pytest

from resfm_cli.geometry.poses import Poses, Similarity, angle_deg, from_rotation_vector
from resfm_cli.output.frame import gps_distances_m, natural_frame
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import length
from tests.support.output_scenes import looking, model_of, ring

PLACE = (55.7, 13.2, -20.0)
SCRAMBLE = Similarity(0.037, from_rotation_vector(np.array([1.9, -0.7, 0.8])), np.array([30.0, -4, 9]))
STEPS = np.arange(30.0)
GRID = np.column_stack([STEPS % 6 * 30 - 75, STEPS // 6 * 30 - 60, np.full(30, 60.0)])
STREET = np.column_stack([STEPS * 3 - 45, STEPS * 4 - 60, np.full(30, 1.6)])
WALL = np.column_stack([STEPS % 6 * 0.2, np.full(30, -4.0), STEPS // 6 * 0.2])
SHOOTS = {
    "ring": ring(30),
    "steep arc": ring(30, height=8, sweep_deg=150),
    "walk": looking(STREET, (3, 4, 0)),
    "walk looking down": looking(STREET, (3, 4, -2.5)),
    "walk looking aside": looking(STREET, (4, -3, 0)),
    "wall": looking(WALL, (0, 1, 0)),
    "survey": looking(GRID, (0, 0, -1), np.outer((-1) ** (STEPS // 6), (1, 0, 0))),
    "survey with one heading": looking(GRID, (0, 0, -1), (0, 1, 0)),
    "oblique survey": looking(GRID, (0, 1, -1)),
}


def shot(name, quarter_turns=0):
    """Held by hand: every camera is about a degree off."""
    random, poses = np.random.default_rng(1), SHOOTS[name]
    shake = from_rotation_vector(random.normal(0, 0.015, (30, 3)))
    turn = from_rotation_vector(np.outer(quarter_turns * np.ones(30), (0, 0, np.pi / 2)))
    centres = poses.centres + random.normal(0, 0.02, (30, 3))
    return model_of(
        Poses.from_centres(turn @ shake @ poses.rotation, centres), random.normal(0, 0.5, (40, 3))
    )


def with_photos(model, **columns):
    photos = [
        replace(photo, **{key: values[index] for key, values in columns.items()})
        for index, photo in enumerate(model.photo_set.photos)
    ]
    return replace(model, photo_set=PhotoSet(tuple(photos), model.photo_set.cameras))


def with_gps(model, enu, place=PLACE, altitude=True):
    fixes = np.column_stack(pymap3d.enu2geodetic(*enu.T, *place))
    fixes[:, 2] = fixes[:, 2] if altitude else np.nan
    return with_photos(model, gps=list(map(tuple, fixes)))


def framed(truth):
    """The result, its report, and how it lies against the truth."""
    model, report = natural_frame(truth.transformed(SCRAMBLE))
    change = Similarity.fit(truth.points, model.points)
    return model, report, change, np.degrees(np.arccos(min(change.rotation[2, 2], 1)))


@pytest.mark.parametrize("name", SHOOTS)
def test_a_model_stands_upright_centred_and_at_an_ordinary_scale(name):
    model, report, _, tilt_deg = framed(shot(name))
    assert tilt_deg < 2.5
    assert report.source == "cameras"
    assert np.allclose(np.median(model.points, axis=0), 0, atol=1e-9)
    assert np.median(length(model.poses.centres)) == pytest.approx(5)
    assert model.errors_px.max(initial=0) < 1e-5


@pytest.mark.parametrize(("orientation", "quarter_turns"), [(3, 2), (6, -1), (8, 1)])
def test_the_orientation_tag_says_which_side_is_the_top(orientation, quarter_turns):
    truth = with_photos(shot("walk", quarter_turns), orientation=[orientation] * 30)
    assert framed(truth)[3] < 2.5


@pytest.mark.parametrize("name", ["ring", "walk", "steep arc"])
def test_some_turned_shots_without_a_tag_do_not_tilt_it(name):
    assert framed(shot(name, STEPS % 3 == 0))[3] < 2.5


@pytest.mark.parametrize("quarter_turns", [1, -1, (-1) ** (STEPS // 15)], ids=["left", "right", "both"])
def test_a_ring_shot_wholly_sideways_without_a_tag_stands_up(quarter_turns):
    assert framed(shot("ring", quarter_turns))[3] < 2.5


@pytest.mark.parametrize("name", ["survey", "walk", "walk looking aside"])
@pytest.mark.parametrize("altitude", [True, False])
def test_noisy_gps_with_wild_fixes_gives_metres_and_north_and_leaves_it_level(name, altitude):
    truth, random = shot(name), np.random.default_rng(2)
    enu = truth.poses.centres + random.normal(0, (2, 2, 3), (30, 3))
    enu[::6] += random.normal(0, 3000, (5, 3))
    model, report, change, tilt_deg = framed(with_gps(truth, enu, altitude=altitude))
    assert (report.source, report.gps_photos) == ("gps", 30)
    assert tilt_deg < 2.5 and angle_deg(change.rotation) < 3
    assert change.scale == pytest.approx(1, abs=0.03)
    assert 1.5 < report.gps_residual_m < 6
    assert np.allclose(np.median(model.points, axis=0), 0, atol=1e-3)
    assert np.isnan(report.origin[2]) != altitude


@pytest.mark.parametrize("place", [PLACE, (-16.8, 180.0, 5.0)])
def test_exact_gps_gives_the_origin(place):
    truth = shot("survey")
    model, report, _, _ = framed(with_gps(truth, truth.poses.centres, place))
    fixes = np.array([photo.gps for photo in model.photo_set.photos])
    enu = np.column_stack(pymap3d.geodetic2enu(*fixes.T, *report.origin))
    assert np.allclose(model.poses.centres, enu, atol=1e-3)
    assert gps_distances_m(model.transformed(SCRAMBLE)).max() < 1e-3


def test_drifting_altitude_does_not_tilt_a_walk_round_a_house():
    truth = model_of(ring(30, radius=15), np.random.default_rng(0).normal(0, 2, (40, 3)))
    enu = truth.poses.centres + np.outer(truth.poses.centres[:, 0], (0, 0, 0.4))
    _, report, _, tilt_deg = framed(with_gps(truth, enu))
    assert report.source == "gps" and tilt_deg < 0.5


@pytest.mark.parametrize("noise_m", [0, 8], ids=["stuck", "noise"])
def test_gps_that_says_nothing_is_not_used(noise_m):
    _, report, _, tilt_deg = framed(
        with_gps(shot("ring"), np.random.default_rng(3).normal(0, noise_m, (30, 3)))
    )
    assert (report.source, report.gps_photos, report.origin) == ("cameras", 30, None)
    assert tilt_deg < 2.5


def test_the_plain_fit_shows_a_wild_fix_and_needs_gps():
    truth = shot("survey")
    enu = truth.poses.centres.copy()
    enu[14, 2] += 30
    assert gps_distances_m(with_gps(truth, enu))[14] == pytest.approx(29, abs=0.5)
    assert len(gps_distances_m(truth)) == 0


def test_two_cameras_without_points_get_a_frame():
    model, _ = natural_frame(model_of(ring(2, sweep_deg=40), np.empty((0, 3))).transformed(SCRAMBLE))
    assert np.allclose(model.poses.centres[:, 2], 0, atol=0.1)


@pytest.mark.parametrize("gps", [False, True])
def test_a_model_in_metres_keeps_its_scale(gps):
    truth = shot("survey")
    model = with_gps(truth, 1.1 * truth.poses.centres) if gps else truth
    framed, report = natural_frame(model.transformed(replace(SCRAMBLE, scale=1.0)), "rig")
    change = Similarity.fit(truth.poses.centres, framed.poses.centres)
    assert change.scale == pytest.approx(1) and change.rotation[2, 2] > 0.999
    assert np.abs(np.median(framed.points, axis=0)).max() < 0.1
    assert (report.source, report.scale_source) == ("gps" if gps else "cameras", "rig")
    assert not gps or angle_deg(change.rotation) < 0.5

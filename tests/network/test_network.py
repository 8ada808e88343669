from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.baselines.gasfm import Gasfm
from resfm_cli.estimators.bundle import iterative_system
from resfm_cli.geometry.poses import Poses, from_rotation_vector
from resfm_cli.network.guided import camera_solver
from resfm_cli.network.guided.ray_system import State, Step, Weights
from resfm_cli.network.modules.adam import Adam, Muon, decayed
from resfm_cli.network.modules.devices import fastest_exact_products
from resfm_cli.network.modules.fine_tuning import estimate_scene
from resfm_cli.network.modules.guided_network import Passes
from resfm_cli.network.modules.layers import EquivariantLayer, Incidence
from resfm_cli.network.modules.losses import MIN_DEPTH, outlier_loss, reprojection_loss, robust_pixel_loss
from resfm_cli.network.modules.weights_file import network_for, new_network
from resfm_cli.network.options import Architecture, NetworkOptions
from resfm_cli.synthetic.scenes import LAYOUTS
from tests.support.stage_scenes import generated, problem_of, turns, worst_errors

pytestmark = pytest.mark.usefixtures("one_torch_thread")

KINDS = ["guided", "paper"]
SMALL = {"cameras": 6, "observations": 60, "outliers": 0.1}


@pytest.fixture
def one_torch_thread():
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


def untrained(kind, width=16):
    if kind == "gasfm":
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            return Gasfm(Architecture("paper", width, depth=2, head_depth=2)).double()
    return new_network(Architecture(kind, width=width, depth=2, head_depth=2), seed=0).double()


def estimate(network, problem, **options):
    options = {"epochs": 0, "passes": 3, "outlier_threshold": None, "stop_when_converged": False} | options
    return estimate_scene(network, problem, NetworkOptions(network.architecture, **options))


def shuffled(problem):
    """The problem with photos and tracks renumbered, and the old number of each photo, track and row."""
    rng = np.random.default_rng(0)
    photos, tracks = rng.permutation(len(problem.pixel)), rng.permutation(problem.track[-1] + 1)
    track = np.argsort(tracks)[problem.track]
    rows = np.argsort(track, kind="stable")
    moved = {
        name: value[rows if len(value) == len(rows) else photos] for name, value in vars(problem).items()
    }
    moved |= {"image": np.argsort(photos)[problem.image[rows]], "track": track[rows]}
    return replace(problem, **moved), photos, tracks, rows


@pytest.mark.parametrize("kind", [*KINDS, "gasfm"])
def test_renumbering_photos_and_tracks_renumbers_the_result(kind):
    problem = problem_of(**SMALL)
    other, photos, tracks, rows = shuffled(problem)
    before, after = (estimate(untrained(kind), each) for each in (problem, other))
    scores = {} if kind == "gasfm" else {"outlier_score": rows}
    for name, old in (scores | {"rotation": photos, "translation": photos, "points": tracks}).items():
        values = getattr(before, name)
        spread = values.std(axis=0).max()  # An untrained network's outputs differ little.
        assert spread > 1e-6 and getattr(after, name) == pytest.approx(values[old], abs=0.01 * spread)


@pytest.mark.parametrize(("depth", "head_depth"), [(1, 2), (2, 1), (3, 3), (4, 2)])
def test_fine_tunings_pooled_chunks_give_the_structure_of_the_whole(depth, head_depth):
    network = new_network(Architecture("paper", 8, depth, head_depth), 0).double()
    tracks = problem_of(**SMALL).tracks
    xy, incidence = network.inputs(tracks, 7)  # One photo sees nothing.
    whole = network.structure(network.encode(xy, incidence), incidence)
    torch.testing.assert_close(network.structure_alone([*network.chunks(tracks, 7, 50)]), whole)


def test_the_guided_network_does_not_depend_on_the_worlds_frame():
    problem, turn = problem_of(**SMALL), from_rotation_vector(np.array([1.0, -2.0, 0.3]))
    before = estimate(untrained("guided"), problem)
    after = estimate(untrained("guided"), replace(problem, rotation=problem.rotation @ turn))
    assert after.outlier_score == pytest.approx(before.outlier_score, abs=1e-4)
    assert after.poses.centres == pytest.approx(before.poses.centres @ turn, abs=1e-3)


@pytest.mark.parametrize("outputs", [2, 5])
@pytest.mark.parametrize("centred", [False, True])
def test_a_layer_is_the_papers_formula(centred, outputs):
    problem = problem_of(**SMALL)
    features = torch.tensor(np.random.default_rng(0).normal(1, 1, (len(problem.image), 3)))
    layer = EquivariantLayer(3, outputs, centred).double()

    def means(group):
        same = torch.tensor(group[:, None] == group).double()
        return same @ features / same.sum(dim=1, keepdim=True)

    total = layer.own(features) + layer.track(means(problem.track)) + layer.image(means(problem.image))
    total = total + (-total.mean(dim=0) if centred else layer.overall(features.mean(dim=0)))
    found = layer(features, Incidence.of(problem.image, problem.track, 7, features))
    torch.testing.assert_close(found, total / 4)


def assert_gradients_match_differences(network, loss):
    """Along one random direction in each parameter."""
    loss().backward()
    rng, slopes, differences = np.random.default_rng(0), {}, {}
    for name, parameter in network.named_parameters():
        if parameter.grad is not None:
            step, values = 1e-5 * torch.tensor(rng.normal(size=parameter.shape)), []
            for sign in (1, -2):
                parameter.data += sign * step
                values.append(loss().item())
            parameter.data += step
            slopes[name], differences[name] = (parameter.grad * step).sum().item(), -np.diff(values)[0] / 2
    largest = max(map(abs, slopes.values()))
    assert largest > 0 and slopes == pytest.approx(differences, rel=0.01, abs=1e-3 * largest)
    return set(slopes)


@pytest.mark.parametrize("earlier_passes", [0, 3])
def test_gradients_through_the_guided_networks_solve(earlier_passes):
    problem, network = problem_of(**SMALL), untrained("guided", width=6)
    rotation = turns(np.random.default_rng(0), 6, 1.0) @ problem.rotation
    passes = Passes(network, replace(problem, rotation=rotation, focal_free=np.arange(6) < 3))
    with torch.no_grad():
        for _ in range(earlier_passes):
            next(passes)
        # The score is cut off from this loss on purpose, so hold it constant.
        network.outlier_head[-1].weight[0] = 0
    network.outlier_head[-1].requires_grad_(False)

    def loss():
        errors_px = next(deepcopy(passes, {id(network): network})).errors_px
        return robust_pixel_loss(errors_px, torch.ones_like(errors_px))

    reached = {name.split(".")[0] for name in assert_gradients_match_differences(network, loss)}
    assert reached == {name for name, _ in network.named_children()}


def test_gradients_of_the_papers_network():
    problem, network = problem_of(**SMALL), untrained("paper", width=6)
    network.camera_head[-1].bias.data[2] = 3  # Every point starts in front, clear of the hinge.
    xy, incidence = network.inputs(problem.tracks, 6)

    def loss():
        points = network.structure(network.encode(xy, incidence), incidence).camera_points(incidence)
        return reprojection_loss(points, xy, normalise_gradients=False)

    assert any(name.startswith("encoder.0") for name in assert_gradients_match_differences(network, loss))


def test_reprojection_loss_is_a_distance_in_front_and_a_hinge_behind():
    points = torch.tensor([[6.0, 8, 2], [5, 5, -3], [1, 1, 0]], dtype=torch.float64, requires_grad=True)
    loss = reprojection_loss(points, torch.zeros(3, 2), normalise_gradients=False)
    assert loss.item() == pytest.approx((5 + (3 + MIN_DEPTH) + MIN_DEPTH) / 3)
    loss.backward()
    assert points.grad[1:].numpy() == pytest.approx(np.array([[0, 0, -1 / 3]] * 2))


@pytest.mark.parametrize("weight", [None, 10.0])
def test_normalised_gradients_keep_their_direction_and_have_one_length(weight):
    rng = np.random.default_rng(0)
    points = torch.tensor(
        rng.normal(size=(50, 3)) * np.geomspace(1e-3, 1e4, 50)[:, None], dtype=torch.float32
    )
    weights, observed = weight and torch.full((50,), weight), torch.tensor(rng.normal(size=(50, 2))).float()
    plain, normalised = (
        torch.autograd.grad(reprojection_loss(points.requires_grad_(), observed, weights, flag), points)[0]
        for flag in (False, True)
    )
    torch.testing.assert_close(normalised, plain / plain.norm(dim=1, keepdim=True) * (weight or 1) / 50)


def test_an_exact_observation_gets_a_zero_gradient():
    points = torch.tensor([[2.0, 4, 2]], requires_grad=True)
    reprojection_loss(points, torch.tensor([[1.0, 2]])).backward()
    assert points.grad.tolist() == [[0, 0, 0]]


@pytest.mark.parametrize(("balanced", "outliers_share"), [(False, 0.25), (True, 0.5)])
def test_outlier_loss_counts_only_labelled_rows(balanced, outliers_share):
    logits, outlier = torch.tensor([1.0, 1, 1, 1, 50]), torch.tensor([1.0, 0, 0, 0, 0])
    expected = outliers_share * np.log1p(np.exp(-1)) + (1 - outliers_share) * np.log1p(np.e)
    assert outlier_loss(logits, outlier, (logits < 2).float(), balanced).item() == pytest.approx(expected)
    assert outlier_loss(logits, outlier, torch.zeros(5), balanced).item() == 0


def test_the_papers_network_computes_where_its_weights_are():
    network = untrained("paper").to("meta")
    xy, incidence = network.inputs(problem_of(**SMALL).tracks, 6)
    features = network.encode(xy, incidence)
    loss = reprojection_loss(network.structure(features, incidence).camera_points(incidence), xy)
    (loss + outlier_loss(network.outlier_logits(features), xy[:, 0], xy[:, 1], balanced=True)).backward()
    assert all(
        tensor.is_meta for tensor in (xy, *vars(incidence).values(), Adam(network.parameters()).moments)
    )
    assert all(parameter.grad.is_meta for parameter in network.parameters())


def test_the_guided_network_computes_where_its_weights_are(monkeypatch):
    # The meta device holds no values, so the solve is given ones.
    monkeypatch.setattr(
        "resfm_cli.network.modules.guided_network.as_array", lambda tensor: np.ones(tensor.shape)
    )
    network, problem = untrained("guided").to("meta"), problem_of(**SMALL)
    passes = Passes(network, problem)
    next(passes)
    passes.keep_only(problem.image > 0)
    latest = next(passes)
    (robust_pixel_loss(latest.errors_px, passes.tensor(problem.image > 0)) + latest.logits.sum()).backward()
    assert all(parameter.grad.is_meta for parameter in network.parameters())


@pytest.mark.parametrize("kind", KINDS)
def test_no_tensor_is_made_on_the_default_device(kind, monkeypatch):
    network, problem = untrained(kind), problem_of(**SMALL)
    expected, count = estimate(network, problem, epochs=2), Incidence.of

    def count_on_the_host(*args):
        with torch.device("cpu"):
            return count(*args)

    monkeypatch.setattr(Incidence, "of", count_on_the_host)
    with torch.device("meta"):
        found = estimate(network, problem, epochs=2)
    np.testing.assert_equal(vars(found), vars(expected))


@pytest.mark.parametrize("chunk_rows", [3, 50, 10_000])
def test_classifying_in_chunks_equals_the_whole(chunk_rows):
    network, tracks = untrained("paper"), problem_of(**SMALL).tracks
    whole = network.outlier_logits(network.encode(*network.inputs(tracks, 6))).sigmoid()
    torch.testing.assert_close(network.classify(tracks, 6, chunk_rows), whole)


def test_the_iterative_solve_equals_the_dense_one(monkeypatch):
    monkeypatch.setattr(iterative_system, "_PHOTOS_IN_A_CLUSTER", 2)
    monkeypatch.setattr(camera_solver, "_TOLERANCE", 1e-8)
    dense = estimate(untrained("guided"), problem_of(**SMALL))
    monkeypatch.setattr(camera_solver, "_DENSE_UP_TO_PHOTOS", 0)
    sparse = estimate(untrained("guided"), problem_of(**SMALL))
    assert sparse.translation == pytest.approx(dense.translation, abs=1e-4)


@pytest.mark.parametrize(("kind", "epochs"), [("guided", 8), ("paper", 60), ("gasfm", 40)])
def test_fine_tuning_lowers_the_loss_on_a_copy_of_the_network(kind, epochs):
    network = untrained(kind)
    found = estimate(network, problem_of(**SMALL), epochs=epochs, passes=1, learning_rate=5e-3)
    assert found.losses[-1] < 0.8 * found.losses[0]
    torch.testing.assert_close(network.state_dict(), untrained(kind).state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("epochs", [0, 1, 7])
def test_fine_tuning_runs_the_epochs_that_it_is_given(kind, epochs):
    network, watched = untrained(kind), []
    options = NetworkOptions(network.architecture, epochs=epochs, passes=2, stop_when_converged=False)
    found = estimate_scene(network, problem_of(**SMALL), options, watched.append)
    assert len(found.losses) == epochs + 1
    assert len(watched) == epochs + (options.passes if kind == "guided" else 1)
    assert np.array_equal(watched[-1].translation, found.translation)


@pytest.mark.parametrize("kind", KINDS)
def test_fine_tuning_stops_when_nothing_is_gained(kind):
    found = estimate(
        untrained(kind), problem_of(**SMALL), epochs=1000, learning_rate=0, stop_when_converged=True
    )
    assert 1 < len(found.losses) < 500


@pytest.mark.parametrize("kind", KINDS)
def test_the_threshold_removes_observations_but_never_all(kind):
    network, problem = untrained(kind), problem_of(**SMALL)
    score = estimate(network, problem).outlier_score
    threshold = float(np.quantile(score, 0.7))
    found = estimate(network, problem, outlier_threshold=threshold, epochs=1)
    assert np.array_equal(found.kept, problem.tracks.in_long_tracks(score < threshold, 2))
    assert found.points.shape == (problem.track[-1] + 1, 3) and np.isfinite(found.points).all()
    assert estimate(network, problem, outlier_threshold=0.0).kept.all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_photo_without_observations_does_no_harm(kind):
    problem = problem_of(**SMALL)
    problem = problem.take(problem.tracks.in_long_tracks(problem.image != 2, 2))
    found, alone = (estimate(untrained(kind), each) for each in (problem, problem.without_unseen_photos()))
    assert np.isfinite(found.translation).all()
    assert found.outlier_score == pytest.approx(alone.outlier_score, abs=1e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_shipped_network_places_cameras_and_finds_outliers(layout):
    options = NetworkOptions()
    scene, truth = generated(layout, outliers=0.15)
    found = estimate_scene(network_for(options, 0), problem_of(layout, outliers=0.15), options)
    degrees, share = worst_errors(Poses(found.rotation, found.translation), truth.poses)
    assert degrees < 1 and share < 0.05
    assert np.mean(~found.kept[scene.outlier]) > 0.6 and np.mean(found.kept[~scene.outlier]) > 0.85


@pytest.mark.parametrize("max_norm", [None, 0.5])
def test_adam_equals_torchs(max_norm):
    ours = untrained("paper", width=4).point_head
    theirs, inputs = deepcopy(ours), torch.tensor(np.random.default_rng(0).normal(size=(30, 8, 4)))
    for network in (ours, theirs):
        network[0].bias.requires_grad_(False)
    optimiser, reference = Adam(ours.parameters()), torch.optim.Adam(theirs.parameters(), lr=0.01)
    for batch in inputs:
        reference.zero_grad()
        for network in (ours, theirs):
            network(batch).square().sum().backward()
        optimiser.step(0.01, max_norm)
        torch.nn.utils.clip_grad_norm_(theirs.parameters(), max_norm or np.inf)
        reference.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=1e-6)


def test_muon_evens_out_a_square_matrixs_step_and_leaves_the_rest_to_adam():
    u, _, vt = torch.linalg.svd(torch.tensor(np.random.default_rng(0).normal(size=(9, 9))))
    square, other = (torch.zeros(shape, dtype=u.dtype, requires_grad=True) for shape in ((9, 9), (2, 9)))
    square.grad, other.grad = u * torch.logspace(0, -2, 9) @ vt, u[:2].clone()
    Muon([square, other]).step(0.1)
    along = (u.T @ square.detach() @ vt.T / (-0.1 * 3)).numpy()
    assert along == pytest.approx(np.diag(along.diagonal()), abs=1e-9)
    assert along.diagonal() == pytest.approx(1, abs=0.35)
    torch.testing.assert_close(other.detach(), -0.1 * u[:2].sign(), rtol=1e-4, atol=0)


def test_an_untrained_paper_encoder_does_not_shrink_its_input():
    network = new_network(Architecture("paper", 32, 3), 0)
    xy, incidence = network.inputs(problem_of(**SMALL).tracks, 6)
    assert 0.3 < network.encode(xy, incidence).std() / xy.std() < 10


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_adam_skips_a_gradient_that_is_not_finite(bad):
    parameter = torch.ones(2, requires_grad=True)
    optimiser, parameter.grad = Adam([parameter]), torch.tensor([1.0, bad])
    optimiser.step(0.1, max_norm=1.0)
    assert parameter.tolist() == [1, 1] and parameter.grad is None and not optimiser.moments.any()


def test_focal_lengths_of_their_own_do_not_run_off_to_shrink_the_noise():
    problem = problem_of("drone", cameras=8, observations=150, noise=0.9, seed=1)
    problem = replace(problem, focal_free=np.ones(8, bool))
    state, rows = State.start(problem), np.ones(len(problem.image))
    for step in range(20):
        anchor = np.full((8, 2), 100 if step < 4 else 1e-4)
        state = Step(state, Weights(rows, rows * np.exp(-3 - step / 2.5), anchor)).next_state()
    assert abs(np.median(state.log_focal)) < 0.03


def test_the_faster_products_keep_every_digit_and_the_setting_is_restored():
    first, second = torch.randn(1500, 256), torch.randn(256, 256)
    with fastest_exact_products(first):
        product = first @ second
    assert (product - first.double() @ second.double()).abs().max() < 1e-3
    assert torch.get_float32_matmul_precision() == "highest"


def test_a_mirrored_network_turns_each_cameras_points_round_in_depth():
    network, problem = untrained("paper"), problem_of(**SMALL)
    xy, incidence = network.inputs(problem.tracks, 6)

    def offsets(network):
        structure = network(xy, incidence)[1]
        return structure.camera_points(incidence) - structure.translation[incidence.image]

    torch.testing.assert_close(offsets(network.mirrored()), offsets(network) * torch.tensor([1, 1, -1]))


def test_fine_tuning_goes_on_from_the_mirror_image_that_leads_after_a_tenth_of_the_epochs():
    network, problem = untrained("paper"), problem_of(**SMALL)
    twins = network, network.mirrored()
    alone = [estimate(each, problem, epochs=30, try_mirrored=False) for each in twins]
    leader, other = sorted(alone, key=lambda each: each.losses[:4].min())
    assert not np.allclose(leader.rotation, other.rotation)
    for each in twins:
        found = estimate(each, problem, epochs=30)
        assert np.array_equal(found.losses, leader.losses) and np.array_equal(found.rotation, leader.rotation)


def test_the_learning_rate_falls_to_zero():
    rates = [decayed(0.1, done) for done in np.linspace(0, 1, 21)]
    assert rates[0] == 0.1 and rates[-1] == pytest.approx(0) and rates == sorted(rates, reverse=True)

import csv
from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from resfm_cli.formats.tracks_file import write_tracks
from resfm_cli.geometry.graphs import connected_components
from resfm_cli.network.modules.weights_file import new_network, read_weights, write_weights
from resfm_cli.network.options import Architecture, TrainingOptions
from resfm_cli.network.training import loop
from resfm_cli.network.training.loop import train_network
from resfm_cli.network.training.samples import Example, batches, draw_sample
from resfm_cli.pipeline.training.run import run_training
from resfm_cli.scene.covisibility import shared_tracks
from resfm_cli.scene.tracks import TrackedScene
from resfm_cli.util.errors import InputError
from resfm_cli.util.progress import SILENT
from tests.support.stage_scenes import generated, problem_of

SMALL = {"cameras": 6, "observations": 80, "outliers": 0.2}
KINDS = ["guided", "paper"]


class Interrupted(Exception):
    pass


@pytest.fixture(autouse=True)
def restore_torchs_threads():
    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)


def example(**scene):
    labels = generated(**scene).scene
    return Example(problem_of(**scene), labels.outlier, labels.labelled)


def options_in(folder, kind="paper", **options):
    folder.mkdir(exist_ok=True)
    fixed = {"architecture": Architecture(kind, 8, 1, 2), "device": "cpu", "threads": 1, "epochs": 3}
    return TrainingOptions(folder / "weights.safetensors", folder, **fixed | options)


def train(options, watch=lambda row: None):
    return train_network([example(**SMALL)], [example(**SMALL)], options, watch)


def losses(curves):
    return [(row.epoch, *row.training, *(row.validation or ())) for row in curves]


def assert_same_weights(first, second):
    torch.testing.assert_close(load_file(first), load_file(second), rtol=0, atol=0)


def script_validation(monkeypatch, values):
    """Training is real, but validation gives these losses."""
    real, values = loop._losses, iter(values)
    monkeypatch.setattr(
        loop, "_losses", lambda *args: real(*args) if torch.is_grad_enabled() else (next(values),) * 2
    )


@pytest.mark.parametrize(("kind", "epochs"), [("guided", 10), ("paper", 40)])
def test_training_lowers_both_losses(tmp_path, kind, epochs):
    start = tmp_path / "start.safetensors"
    options = options_in(
        tmp_path, kind, epochs=epochs, patience=epochs, learning_rate=0.01, start_weights=start
    )
    network = new_network(options.architecture, 0)
    if kind == "paper":  # Start in front: the hinge on points just behind is smaller than any real error.
        network.camera_head[-1].bias.data[2] = 3
    write_weights(network, start)
    curves = train(options)
    assert len(curves) == epochs and np.less(curves[-1].validation, curves[0].validation).all()
    assert read_weights(options.output).architecture == options.architecture


def test_training_stops_early_and_keeps_the_best_weights(tmp_path, monkeypatch):
    script_validation(monkeypatch, [5, 6, 3, 4, 3.5, 1])
    options = options_in(tmp_path, epochs=50, patience=2)
    curves = train(options, lambda row: (tmp_path / str(row.epoch)).write_bytes(options.output.read_bytes()))
    assert len(curves) == 5
    assert_same_weights(options.output, tmp_path / "3")
    assert_same_weights(tmp_path / "1", tmp_path / "2")
    with pytest.raises(AssertionError):
        assert_same_weights(options.output, tmp_path / "1")


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
def test_a_validation_that_is_not_a_number_is_not_the_best(tmp_path, monkeypatch):
    script_validation(monkeypatch, [2, np.nan, 3])
    options = options_in(tmp_path)
    train(options, lambda row: (tmp_path / str(row.epoch)).write_bytes(options.output.read_bytes()))
    assert_same_weights(options.output, tmp_path / "1")


@pytest.mark.parametrize(("kind", "optimiser"), [("guided", "adam"), ("paper", "adam"), ("paper", "muon")])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, kind, optimiser):
    def interrupt(row):
        raise Interrupted

    unbroken, broken = (options_in(tmp_path / name, kind, optimiser=optimiser) for name in "ab")
    resumed = []
    with pytest.raises(Interrupted):
        train(broken, interrupt)
    assert losses(train(broken, resumed.append)) == losses(train(unbroken))
    assert [row.epoch for row in resumed] == [2, 3]
    assert_same_weights(broken.output, unbroken.output)
    assert_same_weights(*(each.run_folder / "checkpoint.safetensors" for each in (broken, unbroken)))


def test_a_finished_run_whose_weights_are_gone_does_not_succeed_without_them(tmp_path):
    options = options_in(tmp_path)
    train(options)
    options.output.unlink()
    try:
        train(options)
    except InputError as error:
        assert str(options.output) in str(error)
    else:
        assert options.output.exists()


def test_the_seed_decides_the_run(tmp_path):
    first, second = (losses(train(options_in(tmp_path / str(seed), seed=seed))) for seed in (1, 2))
    assert first != second


def test_curves_are_written_and_the_last_epoch_always_validates(tmp_path):
    curves = train(options_in(tmp_path, epochs=5, validate_every=2))
    rows = list(csv.DictReader((tmp_path / "curves.csv").read_text().splitlines()))
    assert [row["epoch"] for row in rows if row["validation_outlier_loss"]] == ["2", "4", "5"]
    assert [(float(row["outlier_loss"]), float(row["reprojection_loss"])) for row in rows] == [
        tuple(row.training) for row in curves
    ]
    assert float(rows[-1]["validation_reprojection_loss"]) == curves[-1].validation[1]


@pytest.mark.parametrize("kind", KINDS)
def test_a_frozen_encoder_trains_only_the_outlier_head(tmp_path, kind):
    start = tmp_path / "start.safetensors"
    options = options_in(tmp_path, kind, epochs=1, freeze_encoder=True, start_weights=start)
    write_weights(new_network(options.architecture, 7), start)
    train(options)
    before, after = load_file(start), load_file(options.output)
    assert {name.split(".")[0] for name in before if not before[name].equal(after[name])} == {"outlier_head"}


@pytest.mark.parametrize(
    ("weight", "idle"), [("alpha", "point_head"), ("outlier_loss_weight", "outlier_head")]
)
def test_a_loss_of_no_weight_trains_nothing(tmp_path, weight, idle):
    options = options_in(tmp_path, **{weight: 0.0})
    train(options)
    before, after = new_network(options.architecture, options.seed).state_dict(), load_file(options.output)
    changed = {name.split(".")[0] for name in before if not before[name].equal(after[name])}
    assert "encoder" in changed and idle not in changed


def test_start_weights_of_another_architecture_are_refused(tmp_path):
    write_weights(new_network(Architecture("paper", 4, 1, 1), 0), tmp_path / "start.safetensors")
    with pytest.raises(InputError, match=r"start\.safetensors.*architecture"):
        train(options_in(tmp_path, start_weights=tmp_path / "start.safetensors"))


@pytest.mark.parametrize("size", [(12, 2, 2), (8, 1, 2), (8, 3, 2)])
def test_a_checkpoint_of_another_architecture_is_refused(tmp_path, size):
    train(options_in(tmp_path, architecture=Architecture("paper", 8, 2, 2), epochs=1))
    with pytest.raises(InputError, match=r"checkpoint\.safetensors.*run_folder"):
        train(options_in(tmp_path, architecture=Architecture("paper", *size)))


def test_a_newer_or_damaged_checkpoint_is_refused(tmp_path):
    options, path = options_in(tmp_path, epochs=1), tmp_path / "checkpoint.safetensors"
    train(options)
    with safe_open(path, "pt") as file:
        metadata = file.metadata() | {"format_version": "99"}
    save_file({"unknown": torch.ones(1)}, path, metadata)
    with pytest.raises(InputError, match="Upgrade"):
        train(options)
    path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(InputError, match=r"checkpoint\.safetensors is damaged"):
        train(options)


@pytest.mark.parametrize("seed", range(3))
def test_a_sample_is_some_linked_photos_with_their_own_labels(seed):
    whole = example(layout="street", cameras=30, observations=150, outliers=0.2)
    options = TrainingOptions(min_share=0.1, max_share=0.2, min_photos=8)
    sample = draw_sample(whole, options, np.random.default_rng(seed))
    tracks = sample.problem.tracks
    assert len(sample.problem.pixel) == 8 and tracks.lengths.min() >= 2
    assert not connected_components(shared_tracks(tracks.take(~sample.outlier), 8)[0], 8).any()
    label_of = dict(zip(map(bytes, np.abs(whole.problem.ray)), whole.outlier, strict=True))
    assert [label_of[bytes(ray)] for ray in np.abs(sample.problem.ray)] == sample.outlier.tolist()
    assert np.linalg.det(sample.problem.rotation) == pytest.approx(1)
    cleaned = draw_sample(whole, replace(options, remove_outliers=True), np.random.default_rng(seed))
    assert sample.outlier.any() and not cleaned.outlier.any()


def gradient(network, samples, options):
    network.zero_grad()
    for sample in samples:
        loop._losses(network, sample, options, 1 / len(samples))
    return {name: each.grad.clone() for name, each in network.named_parameters()}


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_takes_the_mean_gradient_of_its_scenes(tmp_path, kind):
    options = options_in(tmp_path, kind)
    network, samples = new_network(options.architecture, 0), [example(**SMALL, seed=seed) for seed in (0, 1)]
    first, second = (gradient(network, [sample], options) for sample in samples)
    mean = {name: (first[name] + second[name]) / 2 for name in first}
    torch.testing.assert_close(gradient(network, samples, options), mean)


def test_an_epoch_has_every_scene_once_in_steps_of_the_size_asked_for():
    scenes = [example(**SMALL | {"cameras": cameras}) for cameras in (4, 5, 6)]
    steps = [*batches(scenes, TrainingOptions(scenes_per_step=2), np.random.default_rng(0))]
    assert [len(step) for step in steps] == [2, 1]
    assert sorted(len(sample.problem.pixel) for step in steps for sample in step) == [4, 5, 6]


@pytest.mark.parametrize("weight_by_score", [False, True])
def test_weighting_by_the_score_lets_errors_raise_it(tmp_path, weight_by_score):
    options = options_in(tmp_path, outlier_loss_weight=0.0, weight_by_score=weight_by_score)
    slope = gradient(new_network(options.architecture, 0), [example(**SMALL)], options)["outlier_head.2.bias"]
    assert slope < 0 if weight_by_score else slope == 0


def test_a_roll_turns_the_rays_in_the_photos_and_not_in_the_world():
    whole = example(**SMALL)
    plain, rolled = (
        draw_sample(whole, TrainingOptions(max_roll_deg=limit), np.random.default_rng(0)).problem
        for limit in (0, 90)
    )
    assert rolled.ray[:, 2] == pytest.approx(plain.ray[:, 2]) and rolled.ray != pytest.approx(
        plain.ray, abs=0.01
    )
    in_world = [np.einsum("nij,ni->nj", each.rotation[each.image], each.ray) for each in (plain, rolled)]
    assert in_world[0] == pytest.approx(in_world[1])


def test_thinning_for_the_papers_network_keeps_the_tracks_lengths():
    whole = example(layout="street", cameras=30, observations=150, outliers=0.2)
    thinned = whole.thinned(50, False, np.random.default_rng(0))
    assert len(thinned.outlier) == pytest.approx(50 * 30, rel=0.15)
    assert thinned.problem.tracks.lengths.mean() == pytest.approx(
        whole.problem.tracks.lengths.mean(), rel=0.1
    )


def test_an_inlier_that_thinning_leaves_alone_among_outliers_becomes_one():
    whole = example(outliers=0.4)
    cut = whole.thinned(20, True, np.random.default_rng(0), max_views=2)
    inliers = np.bincount(cut.problem.track, ~cut.outlier)
    assert (inliers >= 2).any() and not (inliers == 1).any() and cut.outlier.mean() > whole.outlier.mean()


def tracks_files(folder, scenes):
    folder.mkdir()
    for number, scene in enumerate(scenes):
        write_tracks(scene, folder / f"{number}.npz")
    return (folder,)


@pytest.mark.parametrize("kind", KINDS)
def test_a_folder_of_labelled_tracks_files_gives_weights(tmp_path, kind):
    data = tracks_files(tmp_path / "data", [generated(**SMALL, seed=seed).scene for seed in (0, 1)])
    options = options_in(tmp_path / "run", kind, data=data, epochs=1, observations_per_photo=40)
    options = replace(options, output=tmp_path / "new" / "weights.safetensors")
    assert np.isfinite(losses(run_training(options, SILENT))).all()
    assert read_weights(options.output).architecture == options.architecture


def unlabelled(scene):
    return TrackedScene(scene.photo_set, scene.tracks)


def labelled_nowhere(scene):
    return replace(scene, outlier=np.zeros_like(scene.outlier), labelled=np.zeros_like(scene.labelled))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ([replace, unlabelled], r"1\.npz has no labels.*resfm label"),
        ([labelled_nowhere, labelled_nowhere], "label"),
        ([replace], "at least two scenes"),
        ([], "no tracks files at .*data"),
    ],
    ids=["no labels", "no row labelled", "one scene", "empty folder"],
)
def test_unusable_training_data_is_refused(tmp_path, changes, words):
    data = tracks_files(tmp_path / "data", [change(generated(**SMALL).scene) for change in changes])
    options = options_in(tmp_path / "run", data=data)
    with pytest.raises(InputError, match=words):
        run_training(options, SILENT)
    assert not options.output.exists()

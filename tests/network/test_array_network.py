"""The guided network in numpy gives what torch's gives."""

import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch

import resfm_cli
from resfm_cli.context import networks
from resfm_cli.context.network_process import NetworkProcess
from resfm_cli.context.networks import LocalNetwork, open_network
from resfm_cli.network.guided import array_network
from resfm_cli.network.guided.array_learner import ArrayLearner
from resfm_cli.network.modules.fine_tuning import estimate_scene
from resfm_cli.network.modules.guided_network import Passes
from resfm_cli.network.modules.losses import robust_pixel_loss
from resfm_cli.network.modules.weights_file import network_for, new_network, write_weights
from resfm_cli.network.options import PAPER_ARCHITECTURE, Architecture, NetworkOptions
from resfm_cli.network.stored_weights import StoredWeights, weights_for
from resfm_cli.util.progress import SILENT
from tests.support.runs import report_of
from tests.support.stage_scenes import problem_of, turns

SIZES = [(6, 1, 1), (16, 2, 2), (8, 3, 3)]


def hard_problem():
    """Rotations a degree off, some free focal lengths, and a photo that sees nothing."""
    problem = problem_of(cameras=7, observations=60, outliers=0.1)
    rotation = turns(np.random.default_rng(0), 7, 1.0) @ problem.rotation
    problem = replace(problem, rotation=rotation, focal_free=np.arange(7) < 3)
    return problem.take(problem.tracks.in_long_tracks(problem.image != 4, 2))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("earlier_passes", [0, 3])
def test_loss_and_gradient_equal_autograds(size, earlier_passes, monkeypatch):
    monkeypatch.setattr(array_network, "_ROWS_IN_A_BLOCK", 200)
    problem, network = hard_problem(), new_network(Architecture("guided", *size), seed=3)
    arrays = {name: values.numpy() for name, values in network.state_dict().items()}
    ours = ArrayLearner(StoredWeights(Path(), network.architecture, arrays), problem)
    theirs = Passes(network, problem)
    for _ in range(earlier_passes):
        with torch.no_grad():
            assert ours.look()[0] == pytest.approx(next(theirs).logits.sigmoid().numpy(), abs=1e-4)
    kept = problem.tracks.in_long_tracks(np.arange(len(problem.image)) % 9 > 0, 2)
    for each in (ours, theirs):
        each.keep_only(kept)
    expected = robust_pixel_loss(next(theirs).errors_px, theirs.tensor(kept))
    expected.backward()
    assert ours.learn(0.0)[0] == pytest.approx(expected.item(), rel=1e-4)
    ours.finish_step()
    gradients = [each.grad.numpy().ravel() for each in network.parameters()]
    found = np.split(ours.network.gradient, np.cumsum([len(each) for each in gradients])[:-1])
    for part, gradient in zip(found, gradients, strict=True):
        assert part == pytest.approx(gradient, abs=0.01 * float(np.abs(gradient).max()) + 1e-9)


@pytest.mark.parametrize("size", [None, *SIZES])
def test_a_whole_estimate_equals_torchs(size, tmp_path):
    options = NetworkOptions(passes=4, epochs=5, learning_rate=5e-3, stop_when_converged=False)
    if size:
        options = replace(options, weights=tmp_path / "own.safetensors", outlier_threshold=None)
        write_weights(new_network(Architecture("guided", *size), seed=3), options.weights)
    problem = hard_problem()
    found = LocalNetwork(options).estimate(problem, options, SILENT)
    # In single precision, torch's own rounding moves the rotations by 0.002 and the losses by 0.004.
    expected = estimate_scene(network_for(options, 0).double(), problem, options)
    assert np.array_equal(found.kept, expected.kept)
    assert found.losses == pytest.approx(expected.losses, abs=8e-3)
    for name in ("outlier_score", "rotation", "translation", "focal_scale"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), abs=2e-3), name


def test_fine_tuning_moves_a_copy_of_the_weights():
    stored = weights_for(NetworkOptions())
    learner, untouched = (ArrayLearner(stored, hard_problem()) for _ in range(2))
    learner.learn(1e-3)
    learner.finish_step()
    # Adam's first step is the learning rate long.
    assert np.abs(learner.network.parameters - untouched.network.parameters).max() == pytest.approx(
        1e-3, rel=0.01
    )
    np.testing.assert_equal(stored.arrays, weights_for(NetworkOptions()).arrays)


@pytest.mark.parametrize(
    ("options", "gpu", "expected"),
    [
        ({}, False, LocalNetwork),
        ({"device": "cpu"}, True, LocalNetwork),
        ({}, True, networks.NetworkBySize),
        ({"device": "cuda"}, False, NetworkProcess),
        ({"random_weights": True}, False, NetworkProcess),
        ({"architecture": PAPER_ARCHITECTURE}, False, NetworkProcess),
    ],
)
def test_torch_is_used_only_where_it_is_needed(monkeypatch, options, gpu, expected):
    monkeypatch.setattr(networks, "may_have_gpu", lambda: gpu)
    assert isinstance(open_network(NetworkOptions(**options), 0, 1), expected)


def test_torchs_process_gives_the_same_estimate():
    options, problem = NetworkOptions(device="cpu", epochs=2), hard_problem()
    with closing(NetworkProcess(options, 0, 1)) as process:
        found = process.estimate(problem, options, SILENT)
    expected = LocalNetwork(options).estimate(problem, options, SILENT)
    assert found.translation == pytest.approx(expected.translation, abs=2e-3)


def test_a_default_run_on_the_cpu_needs_no_torch(town, tmp_path):
    script = """
import sys, resfm_cli.context.networks
resfm_cli.context.networks.NetworkProcess = None
print(resfm_cli.reconstruct(*sys.argv[1:], device="cpu").network.device, "torch" in sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script, town / "images", tmp_path], capture_output=True, text=True
    )
    assert done.stdout == "cpu False\n", done.stderr


@pytest.mark.parametrize(
    ("fault", "remedy"), [(MemoryError, "observations_per_photo"), (np.linalg.LinAlgError, "learning_rate")]
)
def test_a_failure_of_the_network_is_explained_and_reported(town, finished_out, monkeypatch, fault, remedy):
    monkeypatch.setattr(ArrayLearner, "look", Mock(side_effect=fault("no more")))
    with pytest.raises(resfm_cli.ReconstructionError, match=remedy):
        resfm_cli.reconstruct(town / "images", finished_out, device="cpu", epochs=7)
    assert report_of(finished_out)["verdict"] == "failed"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["guided", "paper"])
def test_weights_that_overflow_are_blamed_without_a_warning(tmp_path, kind):
    architecture = Architecture(kind, 16, 2, 2)
    options = NetworkOptions(architecture, tmp_path / "huge.safetensors", device="cpu", passes=2, epochs=2)
    network = new_network(architecture, seed=3)
    network.load_state_dict({name: 1e20 * values for name, values in network.state_dict().items()})
    write_weights(network, options.weights)
    with (
        closing(open_network(options, 0, 1)) as opened,
        pytest.raises(resfm_cli.ReconstructionError, match=r"overflowed.*huge.*Leave out --weights"),
    ):
        opened.estimate(hard_problem(), options, SILENT)

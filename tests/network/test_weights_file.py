import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from resfm_cli.context.networks import LocalNetwork
from resfm_cli.network import stored_weights
from resfm_cli.network.modules import weights_file
from resfm_cli.network.modules.fine_tuning import estimate_scene
from resfm_cli.network.modules.weights_file import network_for, new_network, read_weights, write_weights
from resfm_cli.network.options import PAPER_ARCHITECTURE, Architecture, NetworkOptions
from resfm_cli.util.errors import InputError
from tests.support.stage_scenes import problem_of

DATA = Path(__file__).parents[1] / "data"
TINY = Architecture("guided", width=4, depth=2, head_depth=2)


@pytest.fixture
def path(tmp_path):
    write_weights(new_network(TINY, 0), tmp_path / "tiny.safetensors")
    return tmp_path / "tiny.safetensors"


def rewrite(path, change=dict, **metadata):
    with safe_open(path, "pt") as file:
        metadata = file.metadata() | metadata
    save_file(change({name: value.clone() for name, value in load_file(path).items()}), path, metadata)


def refusal(path):
    with pytest.raises(InputError) as caught:
        read_weights(path)
    with pytest.raises(InputError) as in_numpy:
        LocalNetwork(NetworkOptions(weights=path)).device()
    assert str(in_numpy.value) == str(caught.value)
    assert str(path) in str(caught.value) and "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("kind", ["guided", "paper"])
@pytest.mark.parametrize("size", [(4, 1, 1), (64, 1, 1), (12, 3, 2)])
def test_weights_survive_a_round_trip(path, kind, size):
    network = new_network(Architecture(kind, *size), seed=5)
    write_weights(network, path)
    read = read_weights(path)
    assert read.architecture == network.architecture
    torch.testing.assert_close(read.state_dict(), network.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_weights_of_another_precision_load(path, dtype):
    rewrite(path, lambda tensors: {name: value.to(dtype) for name, value in tensors.items()})
    expected = new_network(TINY, 0).to(dtype).float().state_dict()
    torch.testing.assert_close(read_weights(path).state_dict(), expected, rtol=0, atol=0)


# Made once, and never again: write_weights(new_network(Architecture(kind, 4, 2, 2), seed=1), path)
@pytest.mark.parametrize("kind", ["guided", "paper"])
def test_version_1_files_still_load_and_run(kind):
    network = read_weights(DATA / f"weights-{kind}-v1.safetensors")
    assert network.architecture == replace(TINY, kind=kind)
    options = NetworkOptions(network.architecture, epochs=1, passes=2)
    found = estimate_scene(network, problem_of(cameras=6, observations=60, outliers=0.1), options)
    assert all(np.isfinite(values).all() for values in vars(found).values())


def test_version_1_weights_score_as_they_did_without_the_consensus():
    network = read_weights(DATA / "weights-guided-v1.safetensors")
    options = NetworkOptions(network.architecture, epochs=0)
    found = estimate_scene(network, problem_of(cameras=6, observations=60, outliers=0.1), options)
    assert found.outlier_score[:3] == pytest.approx([0.37371, 0.37290, 0.37507], abs=1e-4)


@pytest.mark.parametrize("kept", [0, 5, 100, -10])
def test_a_truncated_file_is_refused(path, kept):
    path.write_bytes(path.read_bytes()[:kept])
    assert "damaged" in refusal(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: torch.save({"weight": torch.ones(3)}, path),
        lambda path: save_file({"weight": torch.ones(3)}, path),
        lambda path: save_file({"weight": torch.ones(3)}, path, {"format": "pt"}),
    ],
    ids=["pickle", "no metadata", "other metadata"],
)
def test_another_programs_file_is_refused(path, write):
    write(path)
    assert "not a resfm weights file" in refusal(path)


def test_a_missing_file_or_a_folder_is_refused(tmp_path):
    assert "Cannot read" in refusal(tmp_path / "absent.safetensors")
    assert "Cannot read" in refusal(tmp_path)


def test_a_newer_format_asks_for_an_upgrade(path):
    rewrite(path, format_version=str(stored_weights.WEIGHTS_VERSION + 1), architecture="unknown to us")
    assert "Upgrade" in refusal(path)


@pytest.mark.parametrize(
    "metadata",
    [
        {"format_version": "one"},
        {"architecture": "{"},
        {"architecture": "7"},
        {"architecture": '{"kind": "transformer"}'},
        {"architecture": '{"width": -4}'},
        {"architecture": '{"width": 5}'},
        {"architecture": '{"width": 4, "colour": 1}'},
    ],
    ids=str,
)
def test_bad_metadata_is_refused(path, metadata):
    rewrite(path, **metadata)
    assert refusal(path)


def test_metadata_nested_too_deeply_to_read_is_refused(path):
    rewrite(path, architecture="[" * 100_000)
    assert "damaged" in refusal(path)


@pytest.mark.parametrize("size", [(2048, 16, 16), (2048, 1, 1), (10**9, 2, 2)])
def test_a_small_file_that_claims_a_huge_network_is_refused_before_building_it(path, monkeypatch, size):
    rewrite(path, architecture=json.dumps(dict(zip(("width", "depth", "head_depth"), size, strict=True))))
    monkeypatch.setattr(weights_file, "new_network", lambda *_: pytest.fail("built the network"))
    assert refusal(path)


def test_a_file_over_the_limit_is_refused(path, monkeypatch):
    monkeypatch.setattr(stored_weights, "MAX_WEIGHTS_BYTES", 100)
    assert "over the limit" in refusal(path)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda tensors: dict(list(tensors.items())[1:]), "damaged"),
        (lambda tensors: tensors | {"embedding.bias": torch.ones(5)}, "damaged"),
        (lambda tensors: {name: value.int() for name, value in tensors.items()}, "damaged"),
        (lambda tensors: tensors | {"extra": torch.ones(1)}, "damaged"),
        (lambda tensors: {name: value * np.nan for name, value in tensors.items()}, "not finite"),
        (lambda tensors: {name: value.double() * 1e300 for name, value in tensors.items()}, "not finite"),
    ],
    ids=["missing", "shape", "type", "extra", "nan", "beyond float32"],
)
def test_wrong_tensors_are_refused(path, change, words):
    rewrite(path, change)
    assert words in refusal(path)


def test_given_weights_bring_their_own_size_but_must_be_of_the_presets_kind(path):
    assert network_for(NetworkOptions(weights=path), 0).architecture == TINY
    with pytest.raises(InputError, match="--preset default"):
        network_for(NetworkOptions(PAPER_ARCHITECTURE, weights=path), 0)


@pytest.mark.parametrize("architecture", [Architecture(), PAPER_ARCHITECTURE], ids=lambda each: each.kind)
def test_each_preset_has_shipped_weights(architecture):
    assert network_for(NetworkOptions(architecture), 0).architecture == architecture


def test_another_size_needs_other_or_random_weights():
    with pytest.raises(InputError, match="random_weights"):
        network_for(NetworkOptions(TINY), 0)
    assert network_for(NetworkOptions(TINY, random_weights=True), 0).architecture == TINY


def test_random_weights_follow_their_seed_and_leave_torchs_alone():
    before = torch.get_rng_state()
    first, again, other = (next(new_network(TINY, seed).parameters()) for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), before)

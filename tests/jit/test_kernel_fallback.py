"""The kernels compile for ARM, and a run goes on where they do not compile at all."""

import sys
from unittest.mock import Mock

import numpy as np
import pytest
from llvmlite import binding

import resfm_cli
from resfm_cli.estimators.bundle import schur
from resfm_cli.estimators.bundle.adjuster import adjust_bundle
from resfm_cli.estimators.bundle.options import BundleOptions
from resfm_cli.frontend.tasks import MatchJob, match
from resfm_cli.jit import kernels, rows, stored_code
from resfm_cli.matching import coherence
from resfm_cli.matching.features import detect_features
from resfm_cli.matching.options import FeatureOptions, MatchOptions
from resfm_cli.matching.search import vector_kernel
from resfm_cli.matching.search.neighbours import choose_kernel
from resfm_cli.matching.sift import enlargement, extrema, patches, pyramid
from resfm_cli.scene import covisibility
from resfm_cli.tracking import keypoint_sets
from resfm_cli.tracking.chaining import chain_tracks, matches_of_tracks
from resfm_cli.tracking.options import ChainOptions
from tests.support.pictures import speckles
from tests.support.runs import model_bytes
from tests.support.stage_scenes import generated, rendered


def forget_compiled():
    for cached in (kernels._compiled, kernels.cpu_features, choose_kernel):
        cached.cache_clear()


@pytest.fixture(autouse=True)
def compile_afresh(monkeypatch, tmp_path_factory):
    monkeypatch.setattr(stored_code, "FOLDER", tmp_path_factory.mktemp("code"))
    forget_compiled()
    yield
    forget_compiled()


def matched():
    truth, features = rendered()
    cameras, passes = (
        (truth.photo_set.cameras[0],) * 3,
        (MatchOptions(), MatchOptions(ratio=0.9, guided=True)),
    )
    return [found for each in passes for found in match(MatchJob((0, 1, 2), cameras, each), features[:3])]


@pytest.mark.parametrize("triple", ["arm64-apple-darwin", "aarch64-unknown-linux-gnu"])
def test_every_portable_kernel_compiles_for_arm(triple, monkeypatch):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        binding.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip("this llvmlite was built without ARM")
    monkeypatch.setattr(kernels, "_written", written := Mock(wraps=kernels._written))
    detect_features(speckles(), None, (320, 240), FeatureOptions())
    matched()
    adjust_bundle(generated().truth, BundleOptions(iterations=1))
    chain_tracks(matches_of_tracks(generated().scene.tracks, 10, 3, 15), ChainOptions())
    portable = [
        call.args for call in written.call_args_list if call.args[0].__module__ != vector_kernel.__name__
    ]
    defined = [
        each
        for module in (coherence, covisibility, enlargement, extrema, keypoint_sets, patches, pyramid)
        for each in vars(module).values()
    ]
    assert {each._write for each in defined if isinstance(each, kernels.Kernel)} < {
        each[0] for each in portable
    }
    assert {schur.__name__, rows.__name__} < {each[0].__module__ for each in portable}
    for recipe in portable:
        module, machine = kernels._optimised(written(*recipe), triple, ("neon",))
        assembly = machine.emit_assembly(module)
        assert "kernel:" in assembly and machine.emit_object(module)
        # A call would need a library, and a fused product would change the bits.
        assert not {"bl", "blr", "fmla", "fmadd"} & {word.partition(".")[0] for word in assembly.split()}


@pytest.mark.parametrize("fault", ["no library", "no code", "no execution"])
def test_matches_are_the_same_without_llvm(fault, monkeypatch):
    expected = matched()
    forget_compiled()
    if fault == "no library":
        monkeypatch.delattr("llvmlite.binding")
        monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    elif fault == "no code":
        monkeypatch.setattr(binding, "parse_assembly", Mock(side_effect=RuntimeError("no")))
    elif sys.platform == "win32":
        pytest.skip("execution is not checked on Windows")
    else:
        monkeypatch.setattr(binding, "check_jit_execution", Mock(side_effect=OSError(13, "denied")))
    monkeypatch.setattr(kernels, "compile_faults", [])
    np.testing.assert_equal(matched(), expected)
    assert kernels.compile_faults and len(expected[0].keypoints) > 50


def test_a_run_without_llvm_says_so_and_does_not_spoil_the_cache(town, first_run, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(kernels, "_engine", Mock(side_effect=OSError("denied")))
        report = resfm_cli.reconstruct(town / "images", tmp_path)
    notes = " ".join(report.notes)
    assert report.verdict == "good" and "(denied). OpenCV finds" in notes and "the same matches" in notes
    assert model_bytes(tmp_path) != model_bytes(first_run.out)
    forget_compiled()
    resfm_cli.reconstruct(town / "images", tmp_path)
    assert model_bytes(tmp_path) == model_bytes(first_run.out)

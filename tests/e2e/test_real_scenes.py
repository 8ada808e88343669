import pytest

import resfm_cli


def test_a_calibrated_facade_is_as_accurate_as_colmaps(bench, tmp_path):
    scene = bench / "herz-jesus-p8"
    report = resfm_cli.reconstruct(scene / "images", tmp_path, intrinsics=scene / "cameras.txt")
    result = resfm_cli.evaluate(tmp_path, scene / "gt")
    assert (report.verdict, result.registered) == ("good", 8)
    assert result.rotation_mean_deg < 1.3 * 0.022 and result.position_mean < 1.3 * 0.0038
    assert report.models[0].points > 0.75 * 7088


def test_a_turntables_focal_length_is_found_though_the_pairs_cannot_tell_it(bench, tmp_path):
    scene = bench / "temple-ring"
    report = resfm_cli.reconstruct(scene / "images", tmp_path)
    result = resfm_cli.evaluate(tmp_path, scene / "gt")
    assert (report.verdict, result.registered) == ("good", 47) and result.rotation_mean_deg < 1
    assert report.models[0].cameras[0].focal_px == pytest.approx(1523, rel=0.04)

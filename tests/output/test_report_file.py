import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from resfm_cli.output.report import PhotoReport
from resfm_cli.output.report_file import read_report, write_report
from resfm_cli.util.errors import InputError
from tests.support.output_scenes import model_of, report_of, ring

V1 = (Path(__file__).parents[1] / "data" / "report_v1.json").read_text()


def read_text(tmp_path, text):
    (tmp_path / "report.json").write_text(text)
    return read_report(tmp_path)


def without_additions(new, old):
    if isinstance(old, dict):
        return {key: without_additions(new[key], old[key]) for key in old}
    if isinstance(old, list):
        return [without_additions(*both) for both in zip(new, old, strict=True)]
    return new


def test_a_report_with_numpy_numbers_and_undecodable_names_comes_back_the_same(tmp_path):
    report = report_of(model_of(ring(4), np.eye(3)), unplaced=[PhotoReport("caf\udce9 写真.jpg", None)])
    write_report(report, tmp_path)
    assert read_report(tmp_path) == report


def test_version_1_opens_and_is_written_back_unchanged(tmp_path):
    report = read_text(tmp_path, V1)
    assert report.photos[2].reason.code == "no_matches"
    assert report.models[0].frame.origin[:2] == (55.7, 13.2)
    assert math.isnan(report.models[0].frame.origin[2])
    write_report(report, tmp_path)
    assert without_additions(
        json.loads((tmp_path / "report.json").read_text()), json.loads(V1)
    ) == json.loads(V1)


def test_a_report_from_before_self_calibration_claims_no_choices_or_uncertainty(tmp_path):
    report = read_text(tmp_path, V1)
    camera, frame, photo = report.models[0].cameras[0], report.models[0].frame, report.photos[0]
    assert (camera.params, camera.refined, camera.choices, camera.focal_uncertainty) == ([], [], [], None)
    assert (frame.gps_bend_m, frame.altitude_step_m) == (None, 0)
    assert (photo.rotation_uncertainty_deg, photo.position_uncertainty) == (None, None)


def test_numbers_that_are_not_finite_become_null(tmp_path):
    report = replace(read_text(tmp_path, V1), seconds={"a": math.inf, "b": np.float32("nan")})
    write_report(report, tmp_path)
    assert json.loads((tmp_path / "report.json").read_text())["seconds"] == {"a": None, "b": None}


def test_unknown_keys_are_ignored(tmp_path):
    assert read_text(tmp_path, V1.replace('"seed"', '"later": [1], "seed"')).registered == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (V1[:200], "not a report"),
        ("[]", "format_version"),
        (V1.replace('"format_version": 1', '"format_version": 2'), "upgrade"),
        (V1.replace('"points": 410', '"points": "many"'), "models.points"),
        (V1.replace('"doubtful"', '"fine"'), "verdict"),
        (V1.replace('"seed": 0,', ""), "lacks"),
    ],
    ids=["cut", "list", "newer", "type", "choice", "missing"],
)
def test_a_bad_report_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"report\.json.*{message}"):
        read_text(tmp_path, text)


def test_a_missing_report_is_named(tmp_path):
    with pytest.raises(InputError, match="run's folder"):
        read_report(tmp_path)


def test_a_report_from_before_scale_sources_has_its_scale_from_its_frame(tmp_path):
    assert read_text(tmp_path, V1).models[0].frame.scale_source == "gps"
    assert read_text(tmp_path, V1.replace('"gps"', '"cameras"')).models[0].frame.scale_source == "none"

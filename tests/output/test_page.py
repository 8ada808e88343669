import base64
import io
import json
import os
import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageOps

from resfm_cli.output.page import Evidence, write_page
from resfm_cli.output.report import (
    ControlPointReport,
    ControlReport,
    FrameReport,
    MarkerReport,
    MarkReport,
    PhotoReport,
    Reason,
)
from resfm_cli.output.thumbnails import as_shown, thumbnail
from resfm_cli.photos.previews import read_preview
from resfm_cli.scene.photo import Photo, PhotoSet
from tests.support.browser import Browser, find_chromium
from tests.support.output_scenes import model_of, report_of, ring

MARKUP = '</script><img src=x onerror=alert(1)><a href="x">{{plotly}}<!--.png'
NO_PAIRS = np.empty((0, 3), int)
CLOUD = np.random.default_rng(0).normal(0, 0.6, (1500, 3))


def data_of(out):
    return json.loads(re.search(r'application/json">(.*?)</script>', (out / "report.html").read_text())[1])


def evidence_of(model):
    first = np.arange(len(model.photo_set) - 1)
    pairs = np.column_stack([first, first + 1, 100 + first])
    return Evidence([model], model.photo_set, pairs, model.observations, model.observations.track % 9 == 0)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not find_chromium() or os.name != "posix":
        pytest.skip("chromium is not on PATH")
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


def test_the_page_of_a_good_run_draws_and_responds(browser, tmp_path):
    names = [MARKUP[1:], *(f"{index}.png" for index in range(5))]
    model = model_of(ring(6), CLOUD, photos=[Photo(name.replace("/", ""), 0) for name in names])
    for name in model.photo_set.names:
        Image.new("RGB", (160, 120), "blue").save(tmp_path / name)
    lost = PhotoReport(MARKUP, None, reason=Reason("no_matches", MARKUP, MARKUP))
    report = replace(report_of(model, tmp_path, [lost]), input=MARKUP, notes=[MARKUP], seconds={MARKUP: 1.0})
    write_page(report, evidence_of(model), tmp_path, 2)
    browser.open(tmp_path / "report.html")

    assert browser.texts("h1") == ["6 of 7 photos placed"]
    assert browser.texts("#photos .photo")[0] == MARKUP == browser.texts("#seconds .ytick")[0]
    assert browser.run("document.querySelectorAll('a, img[src=x]').length") == 0
    assert len(browser.texts(".plot.js-plotly-plot")) == 4 and len(browser.texts("#samples canvas")) == 3

    red, green, blue = np.asarray(Image.open(io.BytesIO(browser.screenshot())).convert("RGB"), int).T
    assert np.sum((green > 200) & (red < 90) & (blue < 100)) > 1000  # The points.
    strokes = (red > 200) & (green > 110) & (green < 170) & (blue < 100)  # The cameras.
    where = (
        "(([x, y], box) => [x + box.left, y + box.top])"
        "(projection()(viewer.frusta[2].vertices[0]), viewer.plot.getBoundingClientRect())"
    )
    x, y = map(round, browser.run(where))
    assert strokes[x - 3 : x + 4, y - 3 : y + 4].any()
    browser.drag((x, y), (x, y))
    assert browser.texts("#chosen b") == ["1.png"]
    assert browser.run("find('#chosen img').decode().then(() => find('#chosen img').naturalWidth)") == 160
    browser.drag((200, y), (600, y + 100))
    browser.run("new Promise(done => setTimeout(done, 200))")
    assert np.hypot(*np.subtract(browser.run(where), (x, y))) > 10

    browser.run("for (const _ of [1, 2]) find('#photos th:nth-child(3) button').click()")
    shown = [int(text.replace(",", "")) for text in browser.texts("#photos td:nth-child(3)") if text]
    assert shown == sorted(np.bincount(model.observations.image), reverse=True)
    assert browser.errors == []
    assert browser.requests == [(tmp_path / "report.html").as_uri()]


def test_the_page_shows_each_photo_s_uncertainty_and_why_the_lens_was_chosen(browser, tmp_path):
    report = report_of(model_of(ring(3), CLOUD[:20]))
    photos = [
        replace(photo, rotation_uncertainty_deg=degrees, position_uncertainty=share)
        for photo, degrees, share in zip(report.photos, (0.5, 0.031, None), (0.02, 0.0012, None), strict=True)
    ]
    (summary,) = report.models
    camera = replace(summary.cameras[0], refined=["focal", "k1"], focal_uncertainty=0.012, choices=[MARKUP])
    frame = FrameReport("gps", (55.7, 13.2, 4.0), 3, 1.0, gps_bend_m=0.4, altitude_step_m=12.0)
    report = replace(report, photos=photos, models=[replace(summary, cameras=[camera], frame=frame)])
    write_page(report, Evidence([], None, NO_PAIRS, None, None), tmp_path, 1)
    browser.open(tmp_path / "report.html")
    assert browser.texts("#photos td:nth-child(5)") == ["±0.50°, ±2.00 %", "±0.03°, ±0.12 %", "Unbounded"]
    details = " ".join(browser.texts("#details"))
    assert all(words in details for words in ("± 1.2 %", "focal, k1", MARKUP, "bend of 0.4", "step of 12.0"))
    assert browser.errors == []


def test_the_page_of_a_run_that_found_nothing_says_why(browser, tmp_path):
    reason = Reason("no_texture", "The photos show bare walls.", "Add texture.")
    report = report_of(model_of(ring(3), CLOUD))
    report = replace(
        report, verdict="failed", reasons=[reason], registered=0, models=[], photos=[], network=None
    )
    write_page(report, Evidence([], None, NO_PAIRS, None, None), tmp_path, 1)
    browser.open(tmp_path / "report.html", width=360)
    assert browser.texts("h1, .advice > *") == ["0 of 3 photos placed", reason.message, reason.remedy]
    assert browser.run("find('#viewer').hidden && document.documentElement.scrollWidth <= 360")
    assert browser.errors == []


def test_200_photos_of_noise_and_many_points_take_under_10_mb(tmp_path):
    random = np.random.default_rng(0)
    model = model_of(ring(200), CLOUD[:20], photos=[Photo(f"{index}.jpg", 0) for index in range(200)])
    Image.fromarray(random.integers(0, 2, (256, 256, 3), np.uint8) * 255).save(tmp_path / "0.jpg")
    for name in model.photo_set.names[1:]:
        os.link(tmp_path / "0.jpg", tmp_path / name)
    model = replace(model, points=np.vstack([model.points, random.normal(0, 1, (300_000, 3))]), colors=None)
    write_page(report_of(model, tmp_path), evidence_of(model), tmp_path, 2)
    assert len(data_of(tmp_path)["thumbnails"]) == 200
    assert (tmp_path / "report.html").stat().st_size < 10_000_000


def test_thousands_of_photos_share_the_cells_of_the_matrix(tmp_path):
    model = model_of(ring(2000), CLOUD[:3])
    write_page(report_of(model), evidence_of(model), tmp_path, 1)
    matrix = data_of(tmp_path)["matrix"]
    cells = np.frombuffer(base64.b64decode(matrix["cells"]), "<u2").reshape(250, 250)
    assert (matrix["step"], cells[0, 0], cells[1, 0], cells[2, 0]) == (8, 106, 107, 0)


def test_photos_that_are_gone_damaged_or_outside_the_folder_get_no_thumbnail(tmp_path):
    model = model_of(ring(4), CLOUD[:9])
    names = ["gone.png", "damaged.png", "../outside.png", "fine.png"]
    model = replace(
        model, photo_set=PhotoSet(tuple(Photo(name, 0) for name in names), model.photo_set.cameras)
    )
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos/damaged.png").write_text("not a photo")
    for name in names[2:]:
        Image.new("L", (160, 120)).save(tmp_path / "photos" / name)
    write_page(report_of(model, tmp_path / "photos"), evidence_of(model), tmp_path, 1)
    assert [name for name, _ in data_of(tmp_path)["thumbnails"]] == ["fine.png"]


@pytest.mark.parametrize("orientation", range(1, 9))
def test_thumbnails_and_their_marks_are_upright(tmp_path, orientation):
    stored, exif = Image.new("L", (80, 40)), Image.Exif()
    stored.paste(255, (8, 8, 24, 16))
    exif[0x0112] = orientation
    stored.save(tmp_path / "a.jpg", exif=exif)
    url = thumbnail(read_preview(tmp_path / "a.jpg", None), orientation, 80, 10_000)
    shown = np.asarray(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))).convert("L")) > 127
    assert np.array_equal(shown, np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "a.jpg"))) > 127)
    x, y = (as_shown(np.array([[0.2, 0.3]]), orientation)[0] * shown.shape[::-1]).astype(int)
    assert shown[y, x]


def test_the_ignored_region_is_shown_upright_even_if_the_network_read_nothing(browser, tmp_path):
    model = model_of(ring(3), CLOUD, photos=[Photo(f"{index}.png", 0, orientation=6) for index in range(3)])
    ignored = np.zeros((3, 48, 48), bool)
    ignored[1, 36:] = True  # The stored bottom, which is shown on the left.
    evidence = Evidence([model], model.photo_set, NO_PAIRS, None, None, ignored)
    write_page(report_of(model), evidence, tmp_path, 1)
    browser.open(tmp_path / "report.html", width=390)
    assert browser.texts("#samples h2, #samples b") == ["What was ignored", "1.png"] and not browser.errors
    alpha = "find('#samples canvas').getContext('2d').getImageData({}, 100, 1, 1).data[3]"
    assert [browser.run(alpha.format(x)) > 0 for x in (10, 190, 210, 790)] == [True, True, False, False]
    assert browser.run("(box => box.scrollWidth <= box.clientWidth)(find('#details .scroll'))")


def test_the_page_lists_control_points_and_markers(browser, tmp_path):
    place, nothing = (1.0, 2.0, 3.0), float("nan")
    points = [
        ControlPointReport(
            MARKUP, "used", 4, place, (0.003, 0.004, nothing), None, [MarkReport(MARKUP, 9, 50.2)]
        ),
        ControlPointReport("gate", "outlier", 3, place, (3.0, 0.0, 4.0), (3.0, 0.0, 4.0)),
        ControlPointReport("post", "unlocated", 1, place),
    ]
    control = ControlReport(
        MARKUP, "grid", (512000.0, 5403000.0, 310.0), (1.0, 1.0, 1.0), 0.005, None, points
    )
    frame = FrameReport("control", control=control, markers=[MarkerReport("4X4 7", 5, 120.0, 0.6012, False)])
    report = report_of(model_of(ring(3), CLOUD))
    report = replace(report, models=[replace(report.models[0], frame=frame)])
    write_page(report, Evidence([], None, NO_PAIRS, None, None), tmp_path, 1)
    browser.open(tmp_path / "report.html")
    used, outlier, unlocated, marker = browser.texts("#measures tbody tr")
    assert f"{MARKUP}, line 9, by 50 px" in used and "0.005 m" in used and "5.000 m" in outlier
    assert "Too few marks" in unlocated and "0.6012 m" in marker
    assert f"{MARKUP}, less the origin (512000, 5403000, 310)" in " ".join(browser.texts("#details"))
    assert browser.run("document.querySelectorAll('a, img[src=x]').length") == 0 and browser.errors == []

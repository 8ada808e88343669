"""A run goes on from what was finished, and comes to the model that an unbroken one gives."""

import gc
import math
import shutil
import time
from pathlib import Path

import resfm_cli
from resfm_cli.matching.features import Features
from resfm_cli.pipeline import passes
from tests.support.runs import (
    PHOTOS,
    Done,
    Stages,
    assert_all_end,
    error_line,
    images_of,
    model_bytes,
    opened,
    report_of,
    running,
)

PAIRS = math.comb(PHOTOS, 2)


def rerun(photos, out, **options):
    stages = Stages()
    resfm_cli.reconstruct(photos, out, progress=stages, **options)
    return stages


def test_finished_job_is_not_done_again_wherever_its_photos_lie(photos, first_run, finished_out):
    stages = rerun(photos, finished_out)
    assert stages.reused("features") == PHOTOS and stages.reused("matches") == PAIRS
    assert not {"view graph", "network", "adjustment"} & set(stages.steps)
    assert model_bytes(finished_out) == model_bytes(first_run.out)


def test_descriptors_are_freed_before_the_mapping_without_a_collection(photos, tmp_path, monkeypatch):
    counts, map_scene = [], passes.cached_mapping

    def count():
        counts.append(sum(type(each) is Features for each in gc.get_objects()))

    monkeypatch.setattr(
        passes, "cached_mapping", lambda *given, **named: count() or map_scene(*given, **named)
    )
    gc.disable()
    try:
        count()
        resfm_cli.reconstruct(photos, tmp_path / "fresh")
    finally:
        gc.enable()
    assert counts[1] <= counts[0]


def test_killed_run_leaves_no_workers_and_goes_on(town, first_run, tmp_path, with_worker):
    with running("reconstruct", town / "images", tmp_path, *with_worker, until="reading") as process:
        (worker,) = process.children()
        worker.suspend()  # Holds the run at the network, however fast the machine is.
        try:
            assert any(line.startswith("network") for line in process.stderr)
            time.sleep(1)  # A kill may lose the last second's work.
            process.kill()
        finally:
            worker.resume()
    assert_all_end([worker])
    assert not (tmp_path / "report.json").exists()
    (tmp_path / ".partial-0123456789ab.html").write_text("As a kill while writing the report leaves it.")
    assert rerun(town / "images", tmp_path).reused("features") > 0
    assert model_bytes(tmp_path) == model_bytes(first_run.out) and not list(tmp_path.glob(".partial*"))


def test_losing_the_network_s_process_is_explained_and_reported(town, finished_out, with_worker):
    before = model_bytes(finished_out)
    (finished_out / "report.json").unlink()  # With it there, the network's process would start late.
    with running("reconstruct", town / "images", finished_out, *with_worker, until="reading") as process:
        (worker,) = process.children()
        worker.kill()  # As the system does when memory runs out.
        said = process.stderr.read()
        done = Done(process.wait(), "", said)
    assert error_line(done, 1).startswith("The network's process stopped")
    assert report_of(finished_out)["photo_count"] == PHOTOS and model_bytes(finished_out) == before


def test_removing_changing_or_adding_a_photo_redoes_only_what_depends_on_it(
    town, photos, first_run, finished_out
):
    (photos / "0002.jpg").unlink()
    stages, others = rerun(photos, finished_out), math.comb(PHOTOS - 1, 2)
    assert stages.steps["features"] == [PHOTOS - 1] and stages.steps["matches"] == [others]
    assert len(images_of(opened(finished_out))) == PHOTOS - 1

    # Other bytes under the old name, with the same pixels.
    (photos / "0002.jpg").write_bytes((town / "images" / "0002.jpg").read_bytes() + b"\0")
    stages = rerun(photos, finished_out)
    assert stages.steps["features"] == [PHOTOS - 1, 1]
    assert stages.reused("matches") == others and sum(stages.steps["matches"]) == PAIRS
    assert model_bytes(finished_out) == model_bytes(first_run.out)


def test_a_later_stage_s_setting_keeps_the_matches(town, finished_out):
    stages = rerun(town / "images", finished_out, epochs=1)
    assert stages.reused("matches") == PAIRS and "network" in stages.steps


def test_damaged_cache_is_rebuilt(town, first_run, finished_out):
    for path in filter(Path.is_file, (finished_out / "cache").rglob("*")):
        data = bytearray(path.read_bytes())
        data[500::1000] = bytes(byte ^ 0xFF for byte in data[500::1000])
        path.write_bytes(data)
    shutil.rmtree(finished_out / "sparse")
    assert rerun(town / "images", finished_out).reused("features") == 0
    assert model_bytes(finished_out) == model_bytes(first_run.out)

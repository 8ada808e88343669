"""COLMAP's two pipelines through pycolmap, with its defaults: the peer, and the source of labels.

Both mappers read one database, so extraction and matching run once and count towards both.
"""

import argparse
import json
import shutil
import sys
import time
import zlib  # noqa: F401  Before pycolmap, whose own copy of zlib otherwise aborts the process.
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from benchmarks.harness.process import measure

MAPPERS = ("incremental", "global")


def run_colmap(
    images: Path,
    out: Path,
    intrinsics: Path | None,
    mappers: Sequence[str] = MAPPERS,
    reuse: bool = True,
) -> dict[str, Any]:
    """Write `out/database.db` and `out/MAPPER/`, and return the cost of each step."""
    if not reuse:
        shutil.rmtree(out, ignore_errors=True)
    record = out / "cost.json"
    costs: dict[str, Any] = json.loads(record.read_text()) if record.exists() else {}
    for step in ("match", *mappers):
        if step not in costs:
            cost = measure(step_command(step, images, out, intrinsics), out / f"{step}.log")
            if cost.exit_code != 0:
                raise RuntimeError(f"COLMAP failed; see {out / step}.log")
            # The step's own clock runs on while it is suspended, and the measured one does not.
            work_seconds = min(float((out / f"{step}.seconds").read_text()), cost.seconds)
            costs[step] = asdict(cost) | {"work_seconds": work_seconds}
            record.write_text(json.dumps(costs, indent=1))
    return costs


def step_command(step: str, images: Path, out: Path, intrinsics: Path | None) -> list[object]:
    return [sys.executable, "-m", "benchmarks.peers.colmap", step, images, out, intrinsics or ""]


def _match(images: Path, out: Path, intrinsics: Path | None) -> None:
    import pycolmap

    database = out / "database.db"
    database.unlink(missing_ok=True)
    reader, mode = pycolmap.ImageReaderOptions(), pycolmap.CameraMode.AUTO
    if intrinsics:
        _, model, _, _, *params = intrinsics.read_text().split()
        reader.camera_model, reader.camera_params = model, ",".join(params)
        mode = pycolmap.CameraMode.SINGLE
    pycolmap.extract_features(database, images, camera_mode=mode, reader_options=reader)
    pycolmap.match_exhaustive(database)


def _map(mapper: str, images: Path, out: Path, calibrated: bool) -> None:
    import pycolmap

    scratch = out / f"{mapper}-all"
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir()
    if mapper == "incremental":
        options = pycolmap.IncrementalPipelineOptions()
        if calibrated:
            options.ba_refine_focal_length = options.ba_refine_extra_params = False
            options.mapper.abs_pose_refine_focal_length = False
            options.mapper.abs_pose_refine_extra_params = False
        models = pycolmap.incremental_mapping(out / "database.db", images, scratch, options)
    else:
        global_options = pycolmap.GlobalPipelineOptions()
        if calibrated:
            adjustment = global_options.mapper.bundle_adjustment
            adjustment.refine_focal_length = adjustment.refine_extra_params = False
        models = pycolmap.global_mapping(out / "database.db", images, scratch, global_options)
    if models:
        largest = max(models, key=lambda index: models[index].num_reg_images())
        shutil.rmtree(out / mapper, ignore_errors=True)
        (scratch / str(largest)).rename(out / mapper)
    shutil.rmtree(scratch)


def _main(step: str, images: str, out: str, intrinsics: str) -> None:
    import pycolmap  # noqa: F401  Imported before the clock starts: a pipeline pays for it once.

    start = time.perf_counter()
    if step == "match":
        _match(Path(images), Path(out), Path(intrinsics) if intrinsics else None)
    else:
        _map(step, Path(images), Path(out), calibrated=bool(intrinsics))
    (Path(out) / f"{step}.seconds").write_text(str(time.perf_counter() - start))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", choices=("match", *MAPPERS))
    parser.add_argument("images")
    parser.add_argument("out")
    parser.add_argument("intrinsics", nargs="?", default="")
    _main(**vars(parser.parse_args()))

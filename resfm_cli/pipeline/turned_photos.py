"""Map, and map again if the model shows that photos were turned the other way against the calibration."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from resfm_cli.calibration.turns_in_model import misturned, undecided
from resfm_cli.context.networks import Estimator
from resfm_cli.context.runtime import Run
from resfm_cli.frontend.sources import Source
from resfm_cli.frontend.stored_photos import note_open_turns, other_turns, with_other_turns
from resfm_cli.mapper.solution import Mapping
from resfm_cli.photos.wording import counted
from resfm_cli.pipeline.passes import map_in_passes
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.util.arrays import Bools


def map_with_checked_turns(source: Source, run: Run, network: Estimator) -> tuple[Source, Mapping]:
    mapped, mapping = map_in_passes(source, run, network)
    if not other_turns(source.photo_set):
        return mapped, mapping
    if (wrong := _photos_where(misturned, mapping, source)).any():
        run.progress.note(
            f"The model fits better with {counted(int(wrong.sum()), 'photo')} turned the other way against "
            "--intrinsics, so it is made again."
        )
        photo_set, first_pass = with_other_turns(source.photo_set, wrong), source.first_pass
        if first_pass:
            first_pass = replace(first_pass, folder=replace(first_pass.folder, photo_set=photo_set))
        mapped, mapping = map_in_passes(
            replace(source, photo_set=photo_set, first_pass=first_pass), run, network
        )
    note_open_turns(source.photo_set, _photos_where(undecided, mapping, source), "model leaves", run.progress)
    return mapped, mapping


def _photos_where(
    check: Callable[[Model, dict[int, Camera]], Bools], mapping: Mapping, source: Source
) -> Bools:
    found = np.zeros(len(source.photo_set), bool)
    for solution in mapping.solutions:
        if len(solution.model.points) and (others := other_turns(solution.model.photo_set)):
            found[solution.images] |= check(solution.model, others)
    return found

"""Map, and map again if the model shows that photos were turned the other way against the calibration."""

from dataclasses import replace

import numpy as np

from resfm_cli.calibration.turns_in_model import misturned
from resfm_cli.context.networks import Estimator
from resfm_cli.context.runtime import Run
from resfm_cli.frontend.sources import Source
from resfm_cli.frontend.stored_photos import other_turns, with_other_turns
from resfm_cli.mapper.solution import Mapping
from resfm_cli.photos.wording import counted
from resfm_cli.pipeline.passes import map_in_passes


def map_with_checked_turns(source: Source, run: Run, network: Estimator) -> tuple[Source, Mapping]:
    mapped, mapping = map_in_passes(source, run, network)
    wrong = np.zeros(len(source.photo_set), bool)
    for solution in mapping.solutions:
        if others := other_turns(solution.model.photo_set):
            wrong[solution.images] |= misturned(solution.model, others)
    if not wrong.any():
        return mapped, mapping
    run.progress.note(
        f"The model fits better with {counted(int(wrong.sum()), 'photo')} turned the other way against "
        "--intrinsics, so it is made again."
    )
    photo_set, first_pass = with_other_turns(source.photo_set, wrong), source.first_pass
    if first_pass:
        first_pass = replace(first_pass, folder=replace(first_pass.folder, photo_set=photo_set))
    return map_in_passes(replace(source, photo_set=photo_set, first_pass=first_pass), run, network)

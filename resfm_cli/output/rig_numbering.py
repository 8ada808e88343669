"""The rigs and frames under which a rig's model is written."""

from dataclasses import replace

from resfm_cli.estimators.rigs import fit_rigs, with_offsets_scaled
from resfm_cli.formats.colmap.model_numbering import own_numbering
from resfm_cli.scene.model import Model
from resfm_cli.scene.numbering import FrameIds, RigOffsets


def with_rig_numbering(model: Model) -> Model:
    """Offsets are read off the poses, so they are in the model's units and from a camera that it holds.

    Every other camera is a rig of its own, as in COLMAP.
    """
    photo_set = model.photo_set
    rigs = fit_rigs(with_offsets_scaled(photo_set, None), model.poses, 1.0 / (1 + photo_set.sensor_index))
    rig_ids: dict[tuple[bool, int], int] = {}
    frames = []
    for photo, frame, group in zip(
        photo_set.photos, rigs.frame.tolist(), rigs.group[rigs.sensor].tolist(), strict=True
    ):
        key = (True, group) if photo.rig_slot else (False, photo.camera)
        frames.append(FrameIds(frame + 1, rig_ids.setdefault(key, len(rig_ids) + 1)))
    numbering = model.numbering or own_numbering(photo_set, model.observations)
    # A database's own ids stay, so that COLMAP can carry on, unless one of its rigs has come apart.
    if numbering.frames and len({each.rig for each in numbering.frames}) == len(rig_ids):
        frames = numbering.frames
    offsets = RigOffsets(rigs.cam_from_rig.take(rigs.sensor), rigs.free[rigs.sensor])
    return replace(model, numbering=replace(numbering, frames=frames, offsets=offsets))

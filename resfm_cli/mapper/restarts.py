"""A view graph made with a wrong lens misplaces photos that adjustment cannot bring back, though it finds
the lens. So the mapper starts again from that lens."""

import numpy as np

from resfm_cli.calibration.lens_models import at_prior_focal, ray_change_deg, with_radial_terms_of
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.arrays import Ints, group_indices, spaced_indices

_FAR_LOG_FOCAL, _FAR_DEG, _BENT_DEG = 0.22, 4.0, 0.7


def restarts(start: PhotoSet, found: PhotoSet, placed: Ints) -> list[PhotoSet]:
    """None when the start was near enough. The plainest comes first: a bad model can invent lens terms."""
    if not len(placed) or not _far_apart(start, found, placed):
        return []
    plain = with_found_lenses(start, found.subset(placed), placed)
    starts = [plain] * _far_apart(start, plain, placed) + [found] * _far_apart(plain, found, placed) or [
        found
    ]
    # Over flat ground any focal length fits, and distortion that the model lacked can drag it from EXIF's.
    tagged = plain.with_cameras([at_prior_focal(camera) for camera in plain.cameras])
    return [tagged] * (
        _far_apart(plain, tagged, placed) and _far_apart(start, tagged, placed, _BENT_DEG)
    ) + starts


def with_found_lenses(start: PhotoSet, found: PhotoSet, images: Ints) -> PhotoSet:
    """The cameras of `start`, with the typical focal length and radial terms of these photos in `found`."""
    typical = {
        lens: found.camera_of(members[np.argsort(found.focal_px[members])[len(members) // 2]])
        for lens, members in group_indices(start.lens_index[images])
    }
    lens_of = dict(zip(start.camera_index.tolist(), start.lens_index.tolist(), strict=True))
    return start.with_cameras(
        [
            with_radial_terms_of(camera, typical[lens_of[index]]) if lens_of.get(index) in typical else camera
            for index, camera in enumerate(start.cameras)
        ]
    )


def _far_apart(first: PhotoSet, second: PhotoSet, images: Ints, limit_deg: float = _FAR_DEG) -> bool:
    zoomed = np.abs(np.log(second.focal_px / first.focal_px))[images] > _FAR_LOG_FOCAL
    sample = images[spaced_indices(len(images), 9)]
    bent = [ray_change_deg(first.camera_of(image), second.camera_of(image)) > limit_deg for image in sample]
    regrouped = len(first.cameras) != len(second.cameras)
    return bool(np.mean(bent) >= 0.5 or np.mean(zoomed) >= (0.2 if regrouped else 0.5))

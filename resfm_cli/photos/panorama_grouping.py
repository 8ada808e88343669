"""Deciding which photos are 360° panoramas, and giving them their cameras."""

from collections import Counter
from collections.abc import Callable, Sequence

from resfm_cli.photos.grouping import DEFAULT_MODEL, Grouping
from resfm_cli.photos.headers import Header
from resfm_cli.photos.panoramas import Sign, has_panorama_shape
from resfm_cli.photos.wording import counted, some
from resfm_cli.scene.camera import PANORAMA_MODEL, Camera

# Groups ordinary photos, given their camera model and their calibration.
FlatGrouper = Callable[[Sequence[Header], str, Sequence[Camera]], Grouping]


def group_with_panoramas(
    headers: Sequence[Header], model: str | None, calibration: Sequence[Camera], group_flat: FlatGrouper
) -> Grouping:
    """One camera for each size of panorama, after the ordinary photos'. `model` is what the user named."""
    lenses = [camera for camera in calibration if not camera.spherical]
    declared = model == PANORAMA_MODEL or len(lenses) < len(calibration)
    spherical = _recognised(headers)
    if declared:
        shaped = [
            known or has_panorama_shape(each.size) for known, each in zip(spherical, headers, strict=True)
        ]
        spherical = shaped if any(shaped) or lenses else [True] * len(headers)
    elif model and all(spherical):
        spherical = [False] * len(headers)  # The model can only be meant for these.
    flat = [each for each, known in zip(headers, spherical, strict=True) if not known]
    lens_model = model if model and model != PANORAMA_MODEL else DEFAULT_MODEL
    grouping = group_flat(flat, lens_model, lenses) if flat else Grouping([], [], [])

    sizes = list(dict.fromkeys(each.size for each, known in zip(headers, spherical, strict=True) if known))
    of_flat, notes = iter(grouping.camera_index), list(grouping.notes)
    index = [
        len(grouping.cameras) + sizes.index(each.size) if known else next(of_flat)
        for each, known in zip(headers, spherical, strict=True)
    ]
    if sizes:
        notes.append(
            f"Took {counted(sum(spherical), 'photo')} for 360° panoramas, which need no calibration. What is "
            "straight below the camera is ignored."
        )
    if mistagged := [each.name for each in flat if each.panorama is Sign.MISTAGGED]:
        notes.append(
            f"Tagged as 360°, but taken for flat photos since their edges do not meet: {some(mistagged)}. "
            f"If they are whole spheres, give --camera-model {PANORAMA_MODEL}."
        )
    return Grouping([*grouping.cameras, *(Camera.panorama(*size) for size in sizes)], index, notes)


def _recognised(headers: Sequence[Header]) -> list[bool]:
    """Pixels betray most panoramas but not all, and mislead now and then, so those of one size vote."""
    votes, totals = (
        Counter((each.size, each.panorama) for each in headers),
        Counter(each.size for each in headers),
    )

    def is_spherical(size: tuple[int, int]) -> bool:
        agree = votes[size, Sign.TAGGED] + votes[size, Sign.WRAPS]
        return agree > max(votes[size, Sign.FLAT] + votes[size, Sign.MISTAGGED], totals[size] / 4)

    return [each.panorama is Sign.TAGGED or is_spherical(each.size) for each in headers]

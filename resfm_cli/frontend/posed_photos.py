"""Give the photos the poses of --poses, and the cameras that come with them."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from resfm_cli.calibration.given_cameras import as_start
from resfm_cli.formats.poses_file import PosesFile, pair_names
from resfm_cli.formats.transforms_file import FrameLens
from resfm_cli.frontend.stored_photos import CameraFlags
from resfm_cli.photos.calibration import fit_calibration
from resfm_cli.photos.formats import printable
from resfm_cli.photos.wording import counted, some
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.known_poses import KnownPoses
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.util.errors import InputError
from resfm_cli.util.progress import Progress
from resfm_cli.util.reading import reading

_ONE_LENS = 1.05  # Focal lengths within this factor are those of one lens that focuses.
_FLOAT32_REACH = 1e4  # Times the cameras' spread. Beyond it, float32 rounds by a thousandth of that.


@dataclass(frozen=True)
class GivenPoses:
    file: PosesFile
    refine: bool


def with_given_poses(
    photo_set: PhotoSet, given: GivenPoses | None, flags: CameraFlags, progress: Progress
) -> PhotoSet:
    """The cameras of `photo_set` follow the `flags`. Without --intrinsics, the file's take their place."""
    if given is None:
        return photo_set
    if photo_set.has_rig:  # Of a tracks file. Its frames would move poses that are not exactly rigid.
        progress.note("--poses settles each photo's pose, so the rig of the tracks file is not used.")
        photo_set = photo_set.with_rig_slots([None] * len(photo_set))
    file, entry = given.file, _entries(photo_set, given.file, progress)
    rows = np.array([entry.get(image, -1) for image in range(len(photo_set))])
    sigma = math.inf if given.refine else 0.0
    known = KnownPoses(rows >= 0, file.poses.take(rows), sigma, sigma)
    centres = known.poses.centres[known.posed]
    if np.abs(centres).max() > _FLOAT32_REACH * np.ptp(centres, axis=0).max() > 0:
        progress.note(
            f"The poses lie {np.abs(centres).max():.3g} from their origin, and so will the model. "
            "PLY files and most trainers use float32, which loses detail that far out."
        )
    if flags.calibration:
        progress.note("The calibration is that of --intrinsics. Any in --poses is not used.")
        return known.attached_to(
            photo_set.with_cameras([each.choosing(sharing_settled=True) for each in photo_set.cameras])
        )
    cameras = _given_cameras(photo_set, file, entry, progress)
    return known.attached_to(_with_cameras(photo_set, cameras, given.refine, flags))


def _entries(photo_set: PhotoSet, file: PosesFile, progress: Progress) -> dict[int, int]:
    """For each photo that has a pose, its place in the file."""
    names = [
        (image, name) for image, photo in enumerate(photo_set.photos) for name in (photo.name, *photo.copies)
    ]
    paired = pair_names(file.names, [name for _, name in names])
    if not paired:
        raise InputError(
            f"No name in {file.path} belongs to exactly one photo: it has {some(file.names, 2)}, and the "
            f"photos are {some(photo_set.names, 2)}. Give the poses of these photos, under their names."
        )
    used = set(paired.values())
    if absent := [name for row, name in enumerate(file.names) if row not in used]:
        progress.note(f"No photo was found for {counted(len(absent), 'pose')} of --poses: {some(absent)}.")
    if file.lost:
        progress.note(f"--poses lists {counted(len(file.lost), 'frame')} without a pose: {some(file.lost)}.")
    # Backwards, so that an original's pose wins over its copies'.
    return {names[index][0]: row for index, row in sorted(paired.items(), reverse=True)}


def _given_cameras(
    photo_set: PhotoSet, file: PosesFile, entry: dict[int, int], progress: Progress
) -> dict[int, Camera]:
    cameras = {}
    for image, row in sorted(entry.items()):
        photo, name = photo_set.camera_of(image), photo_set.names[image]
        with reading(file.path, "poses file"):
            lens = file.lenses[row]
            camera = lens.camera(photo.width, photo.height) if isinstance(lens, FrameLens) else lens
        if camera is None:
            continue
        if (camera.width, camera.height) != (photo.width, photo.height):
            sizes = f"{camera.width}×{camera.height}", f"{photo.width}×{photo.height}"
            camera = _resized(
                camera, photo, f"{file.path} is for photos of {sizes[0]}, and {printable(name)} is {sizes[1]}"
            )
            progress.note(
                f"The calibration of --poses is for another size, {sizes[0]}. It was scaled to {sizes[1]}."
            )
        cameras[image] = camera
    return cameras


def _resized(camera: Camera, photo: Camera, mismatch: str) -> Camera:
    """A pose does not survive a turn of the picture, nor a calibration a crop."""
    if (camera.width - camera.height) * (photo.width - photo.height) < 0:
        cause = "one of the two was turned, probably by its EXIF orientation, which resfm does not apply"
    else:
        try:
            return fit_calibration([camera], photo.width, photo.height, "")
        except InputError:
            cause = "the photos were probably cropped or undistorted"
    raise InputError(
        f"The calibration in {mismatch}: {cause}. Correct it, or give the photos that it was made for."
    )


def _with_cameras(
    photo_set: PhotoSet, given: dict[int, Camera], refine: bool, flags: CameraFlags
) -> PhotoSet:
    """A photo without a given camera takes that of the posed photos like it, if they have just one."""
    alike: dict[int, dict[Camera, None]] = defaultdict(dict)
    for image, camera in given.items():
        alike[photo_set.photos[image].camera][camera] = None
    one_lens = {group: _is_one_lens(list(cameras)) for group, cameras in alike.items()}
    typical = {
        group: sorted(cameras, key=lambda each: each.focal_px)[len(cameras) // 2]
        for group, cameras in alike.items()
    }
    place: dict[Camera | int, int] = {}
    cameras: list[Camera] = []
    photos = []
    for image, photo in enumerate(photo_set.photos):
        group, own = photo.camera, photo_set.cameras[photo.camera]
        like = typical[group] if one_lens.get(group) and flags.model in (None, typical[group].model) else None
        inherited = like if len(alike[group]) == 1 and flags.sharing in ("auto", "single") else None
        key = given.get(image) or inherited or group
        if key not in place:
            place[key] = len(cameras)
            if not isinstance(key, Camera):
                cameras.append(as_start(like) if like else own)
            elif refine:
                cameras.append(_as_prior(key, f"posed-{group}" if like and len(alike[group]) > 1 else ""))
            else:
                cameras.append(key)
        photos.append(replace(photo, camera=place[key]))
    return PhotoSet(tuple(photos), tuple(cameras))


def _is_one_lens(cameras: list[Camera]) -> bool:
    focals = [camera.focal_px for camera in cameras]
    return len({camera.model for camera in cameras}) == 1 and max(focals) < _ONE_LENS * min(focals)


def _as_prior(camera: Camera, body: str) -> Camera:
    """A phone's tracker gives each frame its own focal length. They still share the rest, their `body`."""
    return as_start(camera).choosing(prior_focal_px=camera.focal_px, body=body)

"""The photos of an export: undistorted, with their masks and reduced copies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from resfm_cli.output.exports import photographer
from resfm_cli.output.exports.cube_views import View
from resfm_cli.output.exports.layouts import Layout
from resfm_cli.output.exports.undistortion import source_pixels
from resfm_cli.output.photo_paths import photo_path
from resfm_cli.photos.decoding import read_mask, read_rgb
from resfm_cli.photos.deep.tone import with_tone_curves
from resfm_cli.photos.masking.masks import find_mask
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet, ToneCurve
from resfm_cli.util.arrays import Bools, Bytes, Floats, group_indices, spaced_indices
from resfm_cli.util.errors import InputError
from resfm_cli.util.parallel import in_threads
from resfm_cli.util.progress import Progress

_PIXELS_IN_FLIGHT = 150_000_000  # Each takes about 20 bytes.
_LONGEST_SIDE = 32_766  # The limit of cv2.remap.
_PANORAMAS_COMPARED = 40


@dataclass(frozen=True)
class Source:
    path: Path
    camera: Camera
    mask_path: Path | None
    masked: bool  # Whether its mask file, its alpha or a photographer hides anything.
    tone: ToneCurve | None
    photographer: Bools | None = None  # The cells of a panorama that show one.


@dataclass(frozen=True)
class PhotoFiles:
    """What one photo becomes: a path for each reduction, relative to the export."""

    name: str
    images: dict[int, str]
    masks: dict[int, str]
    alpha: bool

    @staticmethod
    def named(stem: str, layout: Layout, masked: bool) -> "PhotoFiles":
        alpha = masked and layout.mask_as_alpha
        name = f"{stem}.png" if alpha else f"{stem}.jpg"
        suffixes = {factor: f"_{factor}" if factor > 1 else "" for factor in layout.reductions}
        images = {factor: f"images{suffix}/{name}" for factor, suffix in suffixes.items()}
        masks = {factor: layout.mask_name.format(suffix=end, stem=stem) for factor, end in suffixes.items()}
        return PhotoFiles(name, images, masks if masked else {}, alpha)

    @property
    def paths(self) -> list[str]:
        return [*self.images.values(), *self.masks.values()]


def find_sources(photo_set: PhotoSet, images: Path, masks: Path | None, threads: int) -> list[Source]:
    if masks is not None and not masks.is_dir():
        raise InputError(f"The mask folder {masks} is missing: put it back where the run found it.")
    photos = with_tone_curves(photo_set, images, _workers(photo_set.cameras, threads)).photos

    def find(image: int) -> Source:
        name, camera = photo_set.names[image], photo_set.camera_of(image)
        path = photo_path(images, name)
        if path is None:
            raise InputError(f"{name} is not in {images}: name the photos' folder with --images.")
        mask_path = find_mask(masks, name) if masks else None
        keep = read_mask(path, mask_path)
        return Source(path, camera, mask_path, keep is not None and not keep.all(), photos[image].tone)

    return list(in_threads(find, range(len(photo_set)), _workers(photo_set.cameras, threads)))


def with_photographers(sources: list[Source], model: Model, threads: int) -> list[Source]:
    photo_set, tracks, sources = model.photo_set, model.observations, list(sources)

    def preview(image: int) -> Bytes:
        rgb = read_rgb(sources[image].path, 2 * photographer.WIDTH, sources[image].tone)
        return cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)

    for index, images in group_indices(photo_set.camera_index):
        if (camera := photo_set.cameras[index]).spherical:
            some = images[spaced_indices(len(images), _PANORAMAS_COMPARED)].tolist()
            greys = list(in_threads(preview, some, _workers(photo_set.cameras, threads)))
            xy = tracks.xy[np.isin(tracks.image, images)]
            cells = photographer.photographer_cells(greys, camera, model.poses.take(images), xy)
            for image in images:
                sources[image] = replace(sources[image], masked=True, photographer=cells)
    return sources


def write_photos(
    sources: list[Source],
    views: list[View],
    pinholes: PhotoSet,
    files: list[PhotoFiles],
    folder: Path,
    *,
    threads: int,
    progress: Progress,
) -> None:
    """`pinholes` and `files` are by view."""
    workers = _workers([*pinholes.cameras, *(source.camera for source in sources)], threads)
    of_photo = dict(group_indices(np.array([view.image for view in views])))
    cached_pixels = lru_cache(maxsize=workers + max(map(len, of_photo.values())) - 1)(source_pixels)

    def write(image: int) -> int:
        source, pinhole = sources[image], pinholes.camera_of(of_photo[image][0])
        rgb = read_rgb(source.path, None, source.tone)
        _check_size(source, pinhole, rgb)
        keep = _usable(source)
        for view in of_photo[image]:
            pixels = cached_pixels(source.camera, pinhole, views[view].face)
            _write_view(rgb, keep, pixels, files[view], folder, wraps=source.camera.spherical)
        return len(of_photo[image])

    # Camera by camera, so that each one's map is worked out once.
    order = sorted(of_photo, key=lambda image: pinholes.camera_index[of_photo[image][0]])
    for count in in_threads(write, order, workers):
        progress.advance(count)


def _workers(cameras: Sequence[Camera], threads: int) -> int:
    largest = max(camera.width * camera.height for camera in cameras)
    return max(1, min(threads, _PIXELS_IN_FLIGHT // largest))


def _check_size(source: Source, pinhole: Camera, rgb: Bytes) -> None:
    camera = source.camera
    if rgb.shape[:2] != (camera.height, camera.width):
        raise InputError(
            f"{source.path} is {rgb.shape[1]}×{rgb.shape[0]}, but {camera.width}×{camera.height} in the "
            "model: name the folder of the original photos with --images."
        )
    if max(camera.long_side, pinhole.long_side) > _LONGEST_SIDE:
        raise InputError(f"{source.path} is too long to undistort: reconstruct from smaller photos.")


def _usable(source: Source) -> Bytes | None:
    """White where the photo is to be used."""
    keep = read_mask(source.path, source.mask_path) if source.masked else None
    if source.photographer is not None:
        size = source.camera.width, source.camera.height
        scene = cv2.resize(source.photographer * np.uint8(255), size, interpolation=cv2.INTER_LINEAR) < 128
        keep = scene if keep is None else keep & scene
    return None if keep is None else keep * np.uint8(255)


def _write_view(
    rgb: Bytes, keep: Bytes | None, pixels: Floats, files: PhotoFiles, folder: Path, *, wraps: bool
) -> None:
    def undistort(picture: Bytes, interpolation: int) -> Bytes:
        border = cv2.BORDER_WRAP if wraps else cv2.BORDER_REPLICATE
        return cv2.remap(picture, pixels, None, interpolation, borderMode=border)

    photo = Image.fromarray(undistort(rgb, cv2.INTER_CUBIC))
    mask = Image.new("L", photo.size, 255) if files.masks else None
    if keep is not None:
        mask = Image.fromarray(undistort(keep, cv2.INTER_LINEAR))
    for factor, path in files.images.items():
        reduced = photo.reduce(factor)
        if mask is not None:
            # A pixel that is partly hidden is hidden.
            reduced_mask = mask.reduce(factor).point([0] * 255 + [255])
            _save(reduced_mask, folder / files.masks[factor])
            if files.alpha:
                reduced.putalpha(reduced_mask)
        _save(reduced, folder / path)


def _save(picture: Image.Image, path: Path) -> None:
    """Without EXIF, whose orientation some readers would apply and others not."""
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".png":
        picture.save(path, compress_level=1)
    else:
        picture.save(path, quality=95, subsampling=0)

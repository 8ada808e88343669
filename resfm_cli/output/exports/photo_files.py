"""The photos of an export: undistorted, with their masks and reduced copies."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from resfm_cli.output.exports.layouts import Layout
from resfm_cli.output.exports.undistortion import source_pixels
from resfm_cli.output.photo_paths import photo_path
from resfm_cli.photos.decoding import read_mask, read_rgb
from resfm_cli.photos.deep.tone import with_tone_curves
from resfm_cli.photos.masks import find_mask
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import PhotoSet, ToneCurve
from resfm_cli.util.arrays import Bytes, Floats
from resfm_cli.util.errors import InputError
from resfm_cli.util.parallel import in_threads
from resfm_cli.util.progress import Progress

_PIXELS_IN_FLIGHT = 150_000_000  # Each takes about 20 bytes.
_LONGEST_SIDE = 32_766  # The limit of cv2.remap.


@dataclass(frozen=True)
class Source:
    path: Path
    camera: Camera
    mask_path: Path | None
    masked: bool  # Whether its mask file or its alpha hides anything.
    tone: ToneCurve | None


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
    photos = with_tone_curves(photo_set, images, _workers(photo_set, threads)).photos

    def find(image: int) -> Source:
        name, camera = photo_set.names[image], photo_set.camera_of(image)
        path = photo_path(images, name)
        if path is None:
            raise InputError(f"{name} is not in {images}: name the photos' folder with --images.")
        mask_path = find_mask(masks, name) if masks else None
        keep = read_mask(path, mask_path)
        return Source(path, camera, mask_path, keep is not None and not keep.all(), photos[image].tone)

    return list(in_threads(find, range(len(photo_set)), _workers(photo_set, threads)))


def write_photos(
    sources: list[Source],
    pinholes: PhotoSet,
    files: list[PhotoFiles],
    folder: Path,
    threads: int,
    progress: Progress,
) -> None:
    workers = _workers(pinholes, threads)
    cached_pixels = lru_cache(maxsize=workers)(source_pixels)

    def write(image: int) -> None:
        source, pinhole = sources[image], pinholes.camera_of(image)
        rgb = read_rgb(source.path, None, source.tone)
        _check_size(source, pinhole, rgb)
        _write_photo(source, rgb, cached_pixels(source.camera, pinhole), files[image], folder)

    # Camera by camera, so that each one's map is worked out once.
    for _ in in_threads(write, np.argsort(pinholes.camera_index, kind="stable").tolist(), workers):
        progress.advance()


def _workers(photo_set: PhotoSet, threads: int) -> int:
    largest = max(camera.width * camera.height for camera in photo_set.cameras)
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


def _write_photo(source: Source, rgb: Bytes, pixels: Floats, files: PhotoFiles, folder: Path) -> None:
    def undistort(picture: Bytes, interpolation: int) -> Bytes:
        return cv2.remap(picture, pixels, None, interpolation, borderMode=cv2.BORDER_REPLICATE)

    photo = Image.fromarray(undistort(rgb, cv2.INTER_CUBIC))
    mask = Image.new("L", photo.size, 255) if files.masks else None
    if source.masked and (keep := read_mask(source.path, source.mask_path)) is not None:
        mask = Image.fromarray(undistort(keep * np.uint8(255), cv2.INTER_LINEAR))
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

"""Decode each photo once for its colours and its thumbnail, on the cores that the mapper leaves idle."""

from pathlib import Path

from resfm_cli.output.photo_paths import photo_path
from resfm_cli.output.thumbnails import MOST_THUMBNAILS, Thumbnails, small_thumbnail
from resfm_cli.photos.finding import lies_within
from resfm_cli.photos.previews import Preview, read_preview
from resfm_cli.scene.photo import Photo, PhotoSet, ToneCurve
from resfm_cli.util.prefetch import Prefetcher


class Previews:
    def __init__(self, photo_set: PhotoSet, folder: Path | None, prefetcher: Prefetcher) -> None:
        self._count, self._folder, self._prefetcher = len(photo_set), folder, prefetcher
        self.thumbnails: Thumbnails = {}
        for photo in photo_set.photos if folder else ():
            prefetcher.plan(self._read, photo.name, photo.orientation, photo.tone)

    def of(self, photo: Photo) -> Preview | None:
        return self._prefetcher.call(self._read, photo.name, photo.orientation, photo.tone)

    def _read(self, name: str, orientation: int, tone: ToneCurve | None) -> Preview | None:
        if self._folder is None or not lies_within(self._folder, name):
            return None
        preview = read_preview(self._folder / name, tone)
        # Among more photos, the page's choice depends on which get placed.
        if preview and self._count <= MOST_THUMBNAILS and photo_path(self._folder, name):
            self.thumbnails[name, orientation] = small_thumbnail(preview, orientation, self._count)
        return preview

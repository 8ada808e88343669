"""The corners of each photo of a sequence, and their links to the next photo's."""

import numpy as np

from resfm_cli.context.runtime import Run
from resfm_cli.frontend.extraction import content_of, single_threaded_opencv
from resfm_cli.frontend.sources import Source
from resfm_cli.matching.foreign_regions import cells_of
from resfm_cli.photos.decoding import UnreadablePhoto, decode_grey
from resfm_cli.scene.matches import Matches, PairMatches
from resfm_cli.util.arrays import Bytes, Floats


def follow_corners(source: Source, run: Run) -> Matches:
    assert source.first_pass is not None
    # The features' keys stand for the photos, their masks and the ignored regions.
    with single_threaded_opencv():
        return run.cached(("corner links", source.first_pass.feature_keys), lambda: _follow(source, run))


def _follow(source: Source, run: Run) -> Matches:
    from resfm_cli.matching.corners import WORKING_SIDE_PX, detect_corners, link_corners, toned

    assert source.first_pass is not None
    folder, size = source.first_pass.folder, len(source.photo_set)

    def detect(image: int) -> tuple[Bytes, Floats, Floats]:
        """The reduced picture, its corners, and the same in the stored photo's pixels."""
        photo, mask = folder.photo_set.photos[image], folder.masks[image]
        content, mask_content = content_of(folder.root / photo.name), content_of(mask) if mask else None
        try:
            picture = decode_grey(content, photo.name, WORKING_SIDE_PX, mask_content, photo.tone)
        except UnreadablePhoto:  # The file has changed since the first pass.
            return np.zeros((0, 0), np.uint8), np.zeros((0, 2)), np.zeros((0, 2))
        grey = toned(picture.grey)
        xy = detect_corners(grey, picture.mask)
        stored = xy * picture.size / grey.shape[::-1]
        if source.ignored is None:
            return grey, xy, stored
        kept = ~source.ignored[image].ravel()[cells_of(folder.photo_set, image, stored)]
        return grey, xy[kept], stored[kept]

    def link(image: int) -> PairMatches:
        links = link_corners((greys[image], greys[image + 1]), (corners[image], corners[image + 1]))
        return PairMatches(image, image + 1, links)

    run.progress.start("features")
    greys, corners, keypoints = zip(*run.parallel_map(detect, range(size)), strict=True)
    run.progress.start("matches")
    return Matches(list(keypoints), list(run.parallel_map(link, range(size - 1))))

"""A photo decoded small, which is enough for its points' colours and its thumbnail."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from resfm_cli.photos.formats import UnreadablePhoto, open_photo, read_file, reading, stored_size
from resfm_cli.photos.pixels import in_mode, load
from resfm_cli.scene.photo import ToneCurve
from resfm_cli.util.arrays import Bytes

DETAIL_PX = 360


class Preview(NamedTuple):
    pixels: Bytes
    size: tuple[float, float]  # How much of them the photo fills.
    aspect: float

    @property
    def nbytes(self) -> int:
        return self.pixels.nbytes

    def reduced(self, side: int) -> Bytes:
        """To at most this long side."""
        scale = min(side / max(self.size), 1)
        width, height = (max(round(each * scale), 1) for each in self.size)
        picture = Image.fromarray(self.pixels)
        return np.asarray(picture.resize((width, height), Image.Resampling.HAMMING, (0, 0, *self.size)))


def read_preview(path: Path, tone: ToneCurve | None, side: int = DETAIL_PX) -> Preview | None:
    """A JPEG is decoded at the smallest scale that leaves its long side this long. None if unreadable."""
    name = path.name
    try:
        with reading(name):
            image = open_photo(read_file(path, name), name)
            width, height = stored_size(image)
            scale = side / max(width, height)
            at_least = max(int(width * scale), 1), max(int(height * scale), 1)
            image, box = load(image, name, "RGB", at_least, tone)
            return Preview(np.asarray(in_mode(image, "RGB")), box[2:], width / height)
    except UnreadablePhoto:
        return None

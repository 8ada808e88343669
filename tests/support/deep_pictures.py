"""Generated photos with more than 8 bits a value."""

import io

import cv2
import numpy as np
import OpenEXR


def wide(values, suffix=".png", *options):
    """Grey, RGB or RGBA in 16 bits."""
    values = np.asarray(values, np.uint16)
    stored = values[..., [2, 1, 0, 3][: values.shape[2]]] if values.ndim == 3 else values
    return cv2.imencode(suffix, stored, options)[1].tobytes()


def linear(picture):
    """The light that an sRGB picture stands for."""
    values = np.asarray(picture) / 255
    return np.where(values < 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def exr(values, names="RGB", dtype=np.float32, **header):
    channels = {name: np.ascontiguousarray(values[..., index], dtype) for index, name in enumerate(names)}
    stream = io.BytesIO()
    OpenEXR.File(
        {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage} | header, channels
    ).write(stream)
    return stream.getvalue()

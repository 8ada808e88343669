"""Named arrays as bytes, for the cache and for other processes. Quicker than .npz, and never a pickle."""

import math
import struct

import numpy as np

from resfm_cli.util.arrays import Arrays

_MAGIC = b"RSA1"  # The digit is the format's version.
_HEADER = struct.Struct("<4sI")  # Magic, number of arrays.
_ENTRY = struct.Struct("<H4sB")  # Length of the name, dtype, dimensions. Name, shape and values follow.
_DTYPES = {
    dtype.str.encode().ljust(4): dtype
    for dtype in (np.dtype(order + code) for code in "?bBhHiIqQefdFD" for order in "<>")
}
_CODES = {dtype: code for code, dtype in _DTYPES.items()}


def pack(arrays: Arrays) -> bytes:
    parts: list[bytes | memoryview] = [_HEADER.pack(_MAGIC, len(arrays))]
    for name, values in arrays.items():
        array, label = np.asarray(values, order="C"), name.encode()
        if array.dtype not in _CODES:
            raise ValueError(f"only numbers and booleans can be packed, but {name!r} holds {array.dtype}")
        entry = _ENTRY.pack(len(label), _CODES[array.dtype], array.ndim)
        parts += (entry, label, struct.pack(f"<{array.ndim}Q", *array.shape), array.data)
    return b"".join(parts)


def unpack(data: bytes | memoryview) -> Arrays:
    """The arrays, each writable and with memory of its own. Raises ValueError if the layout is damaged."""
    arrays: Arrays = {}
    try:
        magic, count = _HEADER.unpack_from(data)
        offset = _HEADER.size
        if magic != _MAGIC:
            raise ValueError("these are not packed arrays")
        for _ in range(count):
            name_length, code, dimensions = _ENTRY.unpack_from(data, offset)
            layout = f"<{name_length}s{dimensions}Q"
            name, *shape = struct.unpack_from(layout, data, offset + _ENTRY.size)
            offset += _ENTRY.size + name_length + 8 * dimensions
            # frombuffer refuses a size past the end, so a damaged shape takes no memory.
            values = np.frombuffer(data, _DTYPES[code], math.prod(shape), offset)
            arrays[name.decode()] = values.reshape(shape).copy()
            offset += values.nbytes
    except (struct.error, KeyError, OverflowError) as error:
        raise ValueError("the packed arrays are damaged") from error
    if offset != len(data) or len(arrays) != count:
        raise ValueError("the packed arrays are damaged")
    return arrays

"""The one place that imports pycolmap, because the import has traps."""

import zlib  # noqa: F401  Must come first: with pycolmap's own zlib, the next PNG write aborts on Linux.

import pycolmap

# glog writes to stderr, through progress bars. Failures reach us as return values and exceptions.
pycolmap.logging.minloglevel = 3
pycolmap.logging.logtostderr = True

__all__ = ["pycolmap"]

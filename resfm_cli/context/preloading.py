"""Import the later stages' libraries while the first stage keeps the cores busy."""

import sys
from importlib import import_module
from importlib.util import LazyLoader, find_spec, module_from_spec

import numpy as np

# scipy touches every attribute of numpy, which imports these. That takes as long as scipy.sparse itself.
_UNUSED_PARTS_OF_NUMPY = ("f2py", "polynomial", "testing")


def preload_scipy() -> None:
    for part in _UNUSED_PARTS_OF_NUMPY:
        if (name := f"numpy.{part}") not in sys.modules and (spec := find_spec(name)) and spec.loader:
            spec.loader = LazyLoader(spec.loader)  # It still loads for whoever uses it.
            sys.modules[name] = module = module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(np, part, module)
    import_module("scipy.sparse.csgraph")

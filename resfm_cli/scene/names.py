"""Checks on the photo names that a file brings."""

import re
from collections.abc import Iterable

from resfm_cli.scene.reading import FormatError, quoted

# A zero ends a name in a model. Of the surrogates, only those that stand for raw bytes can be written.
_UNWRITABLE = re.compile("[\0\ud800-\udc7f\udd00-\udfff]")


def check_names(names: Iterable[str]) -> None:
    seen: set[str] = set()
    for name in names:
        if not name or _UNWRITABLE.search(name):
            raise FormatError(f"{quoted(name)} cannot be a photo's name")
        if name in seen:
            raise FormatError(f"two photos are named {quoted(name)}")
        seen.add(name)

"""From a photo's name in a model to its file."""

import os
from pathlib import Path, PurePath


def photo_path(folder: Path, name: str) -> Path | None:
    """None when there is no such file. Names come from models and databases, and may not leave the folder."""
    relative = PurePath(name)
    if relative.anchor or ".." in relative.parts:
        return None
    # Unlike Path.is_file, this does not raise for a name that is too long or may not be read.
    return folder / relative if os.path.isfile(folder / relative) else None  # noqa: PTH113

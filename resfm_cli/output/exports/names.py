"""File names that every reader accepts."""

import re
import unicodedata

_LONGEST = 100
_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def safe_stems(names: list[str]) -> list[str]:
    """For each name, an ASCII stem with no folder, dot or space, unique whatever the letter case."""
    wanted = [_plain(name) for name in names]
    stems = [""] * len(names)
    taken: set[str] = set()
    last_number: dict[str, int] = {}
    # Names that are safe already choose first, so that they stay as they are.
    for index in sorted(range(len(names)), key=lambda i: names[i].rpartition(".")[0] != wanted[i]):
        stem, key = wanted[index], wanted[index].lower()
        while stem.lower() in taken:
            last_number[key] = last_number.get(key, 1) + 1
            stem = f"{wanted[index]}-{last_number[key]}"
        taken.add(stem.lower())
        stems[index] = stem
    return stems


def _plain(name: str) -> str:
    stem = re.sub(r"\.[A-Za-z0-9]{1,5}$", "", name)
    letters = "".join(char for char in unicodedata.normalize("NFKD", stem) if not unicodedata.combining(char))
    stem = re.sub(r"[^A-Za-z0-9_-]+", "_", letters)[-_LONGEST:].lstrip("-")
    if not stem.strip("_-"):
        return "photo"
    return f"{stem}_" if _RESERVED_ON_WINDOWS.fullmatch(stem) else stem

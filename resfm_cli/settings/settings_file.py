"""Settings in YAML, and their way into and out of nested options dataclasses."""

import dataclasses
import difflib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

from resfm_cli.settings.values import Mismatch, convert, describe, section_type
from resfm_cli.util.errors import InputError
from resfm_cli.util.limits import MAX_SETTINGS_BYTES
from resfm_cli.util.reading import FormatError, quoted, reading, require
from resfm_cli.util.text import read_text

T = TypeVar("T")

_VERSION = "1"  # Also of every file that names none.


def read_settings(path: Path) -> dict[str, Any]:
    from resfm_cli.settings.safe_yaml import parse_yaml

    text = read_text(path, "config file", MAX_SETTINGS_BYTES)
    with reading(path, "config file", "Correct the file"):
        settings = parse_yaml(text)
        require(settings is None or isinstance(settings, dict), "it must hold lines of the form `key: value`")
    settings = dict(settings or {})
    if (version := str(settings.pop("format_version", _VERSION))) != _VERSION:
        raise InputError(
            f"{path} has format_version {quoted(version)}, and this resfm reads {_VERSION}. "
            "Correct it, or upgrade resfm."
        )
    return settings


def apply_settings(defaults: T, settings: Mapping[str, Any], source: str) -> T:
    """`defaults` with these settings in place of its own. `source` says in errors where they came from."""
    try:
        return _apply(type(defaults), defaults, settings, "", type(defaults))
    except FormatError as error:
        raise InputError(f"{source}: {error}") from None


def settings_dict(options: Any) -> dict[str, Any]:
    """Plain values for YAML or JSON, from which `apply_settings` makes the same options."""
    return {field.name: _plain(getattr(options, field.name)) for field in dataclasses.fields(options)}


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return settings_dict(value)
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _hints(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind) if field.init}


def _apply(kind: type, current: Any, settings: Mapping[str, Any], prefix: str, root: type) -> Any:
    hints, changes = _hints(kind), {}
    for key, value in settings.items():
        if key not in hints:
            raise FormatError(_unknown_key(str(key), prefix, list(hints), root))
        section, before = section_type(hints[key]), getattr(current, key, None)
        if section and isinstance(value, Mapping):
            changes[key] = _apply(section, before, value, f"{prefix}{key}.", root)
            continue
        try:
            changes[key] = convert(value, hints[key])
        except Mismatch:
            if not (section and value is None):  # A section whose lines are all commented out is empty.
                found = "empty" if value is None else quoted(value)
                raise FormatError(f"`{prefix}{key}` must be {describe(hints[key])}, not {found}.") from None
    try:
        return kind(**changes) if current is None else dataclasses.replace(current, **changes)
    except (TypeError, ValueError) as error:  # A required field, or the class's own checks.
        raise FormatError(f"`{prefix.rstrip('.') or 'the settings'}` cannot be used: {error}.") from error


def _all_keys(kind: type, prefix: str = "") -> Iterator[str]:
    for key, hint in _hints(kind).items():
        yield prefix + key
        if section := section_type(hint):
            yield from _all_keys(section, f"{prefix}{key}.")


def _unknown_key(key: str, prefix: str, siblings: list[str], root: type) -> str:
    typed = key[:100].lower().replace("-", "_")

    def likeness(candidate: str) -> float:
        section, _, name = candidate.rpartition(".")
        ratio = max(difflib.SequenceMatcher(None, typed, form).ratio() for form in (name, candidate))
        return ratio + (0.1 if section == prefix.rstrip(".") else 0.0)

    nearest = max(_all_keys(root), key=likeness, default="")
    unknown = f"unknown key {quoted(prefix + key)}."
    if likeness(nearest) < 0.6:
        return f"{unknown} The keys here are: {', '.join(siblings)}."
    section, _, name = nearest.rpartition(".")
    if section == prefix.rstrip("."):
        return f"{unknown} Did you mean `{nearest}`?"
    place = f"indented under `{section}:`" if section else "at the top level"
    return f"{unknown} Did you mean `{nearest}`? Write `{name}:` {place}."

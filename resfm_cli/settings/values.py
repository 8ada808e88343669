"""One value of a settings file, checked against the type of its field."""

import dataclasses
import math
from contextlib import suppress
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from resfm_cli.settings.ranges import Range

_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a finite number",
    str: "text",
    Path: "a path",
    NoneType: "null",
}


class Mismatch(Exception):
    """The value does not fit the type."""


def section_type(hint: Any) -> type | None:
    """The dataclass that a field holds, if it holds one."""
    choices = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    return next((kind for kind in choices if isinstance(kind, type) and dataclasses.is_dataclass(kind)), None)


def convert(value: Any, hint: Any) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        result = convert(value, arguments[0])
        numbers = result if isinstance(result, tuple) else (result,)
        if all(n in bounds for bounds in _ranges(hint) for n in numbers if isinstance(n, int | float)):
            return result
    elif origin in (Union, UnionType):
        for choice in arguments:
            with suppress(Mismatch):
                return convert(value, choice)
    elif origin is Literal:
        # YAML reads a bare on or off as a boolean.
        forms = (value, "on" if value else "off") if isinstance(value, bool) else (value,)
        for choice in arguments:
            if any(type(form) is type(choice) and form == choice for form in forms):
                return choice
    elif origin is tuple:
        items = value if isinstance(value, list | tuple) else [value]  # One item needs no brackets.
        hints = arguments[:1] * len(items) if arguments[-1] is ... else arguments
        if len(hints) == len(items):
            return tuple(map(convert, items, hints))
    else:
        return _scalar(value, hint)
    raise Mismatch


def describe(hint: Any) -> str:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return describe(arguments[0]) + "".join(f" ({bounds})" for bounds in _ranges(hint))
    if origin in (Union, UnionType):
        return " or ".join(map(describe, arguments))
    if origin is Literal:
        return f"one of {', '.join(map(str, arguments))}"
    if origin is tuple:
        size = "" if arguments[-1] is ... else f" of {len(arguments)}"
        return f"a list{size}, each {describe(arguments[0])}"
    return _NAMES.get(hint, "a section of `key: value` lines")


def _ranges(hint: Any) -> list[Range]:
    return [extra for extra in get_args(hint)[1:] if isinstance(extra, Range)]


def _scalar(value: Any, kind: type) -> Any:
    if kind in (int, float):
        return _number(value, kind)
    if kind is Path and isinstance(value, str) and value and "\0" not in value:
        with suppress(RuntimeError, ValueError):  # No such user's home.
            return Path(value).expanduser()
    if isinstance(value, kind):
        return value
    raise Mismatch


def _number(value: Any, kind: type) -> float:
    # Text is tried too, because YAML 1.1 does not see a number in 1e-3.
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            number = float(value)
            if kind is float and math.isfinite(number):
                return number
            if number.is_integer() and abs(number) < 2**63:
                return value if isinstance(value, int) else int(number)
    raise Mismatch

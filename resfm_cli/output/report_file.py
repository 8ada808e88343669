"""report.json: a `Report` as strict JSON."""

import json
import math
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from resfm_cli.output.report import REPORT_VERSION, Report
from resfm_cli.util.atomic import write_atomically
from resfm_cli.util.errors import InputError

REPORT_FILE = "report.json"
MAX_REPORT_BYTES = 200_000_000


def write_report(report: Report, out: Path) -> None:
    text = json.dumps(as_json(report), indent=2, allow_nan=False) + "\n"
    write_atomically(out / REPORT_FILE, text.encode("ascii"))


def read_report(out: Path, name: str = REPORT_FILE) -> Report:
    path, remedy = out / name, "run `resfm reconstruct` again"
    try:
        if path.stat().st_size > MAX_REPORT_BYTES:
            raise ValueError("it is too large")
        content = json.loads(path.read_bytes())
        version = content.get("format_version") if isinstance(content, dict) else None
        if type(version) is not int or version < 1:
            raise ValueError("it has no format_version")
        if version > REPORT_VERSION:
            raise InputError(f"{path} has format version {version}, which is too new: upgrade resfm.")
        return _parse(Report, content, "report")
    except OSError as error:
        raise InputError(
            f"Cannot read {path} ({error.strerror}): name a run's folder, or {remedy}."
        ) from None
    except (ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is not a report of resfm ({error}): {remedy}.") from None


def as_json(value: Any) -> Any:
    """Plain lists, dicts and scalars, with null for a number that is not finite."""
    if is_dataclass(value):
        return {field.name: as_json(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return as_json(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


_field_types = cache(get_type_hints)


def _parse(kind: Any, value: Any, where: str) -> Any:
    """`value` as the annotated type `kind`. Unknown keys are ignored, so that later versions may add some."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return None if value is None else _parse(arguments[0], value, where)
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, dict):
        types = _field_types(kind)
        known = {key: _parse(types[key], value[key], f"{where}.{key}") for key in types if key in value}
        try:
            return kind(**known)
        except TypeError:
            raise ValueError(f"{where} lacks a field") from None
    if origin is list and isinstance(value, list):
        return [_parse(arguments[0], item, where) for item in value]
    if origin is tuple and isinstance(value, list) and len(value) == len(arguments):
        return tuple(_parse(part, item, where) for part, item in zip(arguments, value, strict=True))
    if origin is dict and isinstance(value, dict):
        return {key: _parse(arguments[1], item, where) for key, item in value.items()}
    if kind is float and (value is None or type(value) in (int, float)):
        return math.nan if value is None else float(value)
    if (origin is Literal and value in arguments) or (kind in (int, str, bool) and type(value) is kind):
        return value
    raise ValueError(f"{where} has a wrong value")

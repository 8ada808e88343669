"""The stages' results as plain arrays, for the cache. Only resfm's own record types come back."""

import dataclasses
import json
import sys
from typing import Any

import numpy as np

from resfm_cli.util.arrays import Arrays


def to_arrays(result: Any) -> Arrays:
    arrays: Arrays = {}

    def describe(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = str(len(arrays))
            arrays[name] = value
            return {"array": name}
        if names := _field_names(type(value)):
            return {
                "record": [type(value).__module__, type(value).__name__],
                "of": [describe(getattr(value, name)) for name in names],
            }
        if isinstance(value, tuple | list):
            return {"tuple" if isinstance(value, tuple) else "list": [describe(item) for item in value]}
        return value.item() if isinstance(value, np.generic) else value

    description = json.dumps(describe(result)).encode()
    return arrays | {"description": np.frombuffer(description, np.uint8)}


def from_arrays(arrays: Arrays) -> Any:
    def build(node: dict[str, Any]) -> Any:
        if "array" in node:
            return arrays[node["array"]].copy()
        if "record" in node:
            module, name = node["record"]
            kind = getattr(sys.modules[module], name)
            if not (_field_names(kind) and kind.__module__.startswith("resfm_cli.")):
                raise ValueError(f"{name} is not a record")
            return kind(*node["of"])
        return tuple(node["tuple"]) if "tuple" in node else node["list"]

    return json.loads(arrays["description"].tobytes(), object_hook=build)


def _field_names(kind: type) -> tuple[str, ...]:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", ())

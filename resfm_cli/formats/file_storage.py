"""YAML, JSON and XML as plain values, in the dialects of OpenCV's FileStorage too.

OpenCV's own reader refuses the plain YAML of ROS and Kalibr, so one reader here serves all three tools.
"""

import base64
import json
import re
from typing import Any
from xml.etree import ElementTree

import numpy as np

from resfm_cli.settings.safe_yaml import parse_yaml
from resfm_cli.util.reading import FormatError, quoted, require
from resfm_cli.util.text import content_lines, to_float

MAX_DOCUMENT_LETTERS = 2_000_000
_MAX_DEPTH = 20
_YAML_EXTRAS = re.compile(r"^%YAML.*|!!(?:opencv-[\w-]+|python/tuple|binary)", re.MULTILINE)
_YAML_DOCUMENT_MARK = re.compile(r"^(?:---|\.\.\.)[ \t]*$", re.MULTILINE)
_JSON_EXTRAS = re.compile(r'("(?:[^"\\\n]|\\.)*+"?)|//.*|(\.Nan|\.Inf)|(?<=\d)(\.)(?!\d)')
_BASE64 = re.compile(r"(?:\$base64\$)?(M[A-Za-z0-9+/=\s]{40,})")
_BASE64_HEADER_BYTES = 24
_BASE64_TYPES = {b"1d": "<f8", b"1f": "<f4", b"1i": "<i4"}


def parse_document(text: str) -> Any:
    require(
        len(text) <= MAX_DOCUMENT_LETTERS,
        f"it is over the limit of {MAX_DOCUMENT_LETTERS:,} characters for YAML, JSON and XML",
    )
    first = next((line for _, line in content_lines(text)), "")
    try:
        if first.startswith("<"):
            return _xml(text)
        return _json(text) if re.match(r'[\s[]*\{\s*("|$)|\[$', first) else _yaml(text)
    except RecursionError:
        raise FormatError("it is nested too deeply") from None


def numbers_of(value: Any) -> list[float]:
    """Those of a number, of lists, of a text, or of a matrix that has them as `data`."""
    if isinstance(value, dict):
        require("data" in value or {"width", "height"} <= set(value), "it has no `data`")
        return numbers_of(value["data"] if "data" in value else [value["width"], value["height"]])
    if isinstance(value, list):
        return [number for item in value for number in numbers_of(item)]
    text = "" if value is None else str(value)
    if packed := _BASE64.fullmatch(text.strip()):
        return _unpacked(packed[1])
    return [to_float(word) for word in re.findall(r"[^\s,;[\]()]+", text.replace("−", "-"))]


def _unpacked(text: str) -> list[float]:
    try:
        data = base64.b64decode(text)
        values = np.frombuffer(
            data[_BASE64_HEADER_BYTES:], _BASE64_TYPES[data[:_BASE64_HEADER_BYTES].strip()]
        )
    except (ValueError, KeyError):
        raise FormatError("its Base64 is damaged") from None
    require(np.isfinite(values).all(), "it has values that are not finite")
    return values.astype(float).tolist()


def _yaml(text: str) -> Any:
    """The first document: `rostopic echo` prints one for each frame."""
    skipped = 0
    for part in _YAML_DOCUMENT_MARK.split(_YAML_EXTRAS.sub("", text)):
        if any(content_lines(part)):
            return parse_yaml("\n" * skipped + part)  # So that an error has the file's line number.
        skipped += part.count("\n")
    return None


def _json(text: str) -> Any:
    def standard(found: re.Match[str]) -> str:
        return found[1] or ("NaN" if found[2] else ".0" if found[3] else "")

    try:
        return json.loads(_JSON_EXTRAS.sub(standard, text), object_pairs_hook=_each_key_once, parse_int=float)
    except json.JSONDecodeError as error:
        raise FormatError(f"it is not valid JSON at line {error.lineno} ({error.msg})") from None


def _xml(text: str) -> Any:
    require("<!DOCTYPE" not in text, "it is XML with a DOCTYPE, which no calibration has")
    try:
        return _element(ElementTree.fromstring(re.sub("[\udc80-\udcff]", "?", text.lstrip())), 0)
    except ElementTree.ParseError as error:
        raise FormatError(f"it is not valid XML ({error})") from None


def _element(element: ElementTree.Element, depth: int) -> Any:
    require(depth <= _MAX_DEPTH, "it is nested too deeply")
    children = [(child.tag, _element(child, depth + 1)) for child in element]
    if not children:
        return (element.text or "").strip().strip('"')
    # OpenCV names the items of a list "_".
    return [item for _, item in children] if children[0][0] == "_" else _each_key_once(children)


def _each_key_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        require(key not in entries, f"the key {quoted(key)} is there twice")
        entries[key] = value
    return entries

"""YAML that is safe to take from anyone: plain values only, bounded in size, each key once."""

import re
from typing import Any

import yaml

from resfm_cli.util.reading import FormatError, quoted, require

_MAX_VALUES = 100_000  # Counted with every alias expanded.
_MAX_DEPTH = 20
_MAX_SCALAR_LENGTH = 4096
_TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    def construct_text(self, node: yaml.ScalarNode) -> str:
        return self.construct_scalar(node)

    def construct_number(self, node: yaml.ScalarNode) -> Any:
        """YAML 1.1 would read 010 as eight and 1:30 as ninety. They stay text, as dates do."""
        if ":" in node.value or re.fullmatch(r"[-+]?0[\d_]+", node.value):
            return node.value
        return yaml.SafeLoader.yaml_constructors[node.tag](self, node)


_Loader.add_constructor(f"{_TAG}int", _Loader.construct_number)
_Loader.add_constructor(f"{_TAG}float", _Loader.construct_number)
_Loader.add_constructor(f"{_TAG}timestamp", _Loader.construct_text)


def parse_yaml(text: str) -> Any:
    text = _without_stray_characters(text)
    try:
        loader = _Loader(text)
        node = loader.get_single_node()
        if node is None:
            return None
        _count_values(node, depth=0, counted=0)
        return loader.construct_document(node)
    except yaml.MarkedYAMLError as error:
        raise FormatError(_explain(error)) from None
    except RecursionError:
        raise FormatError("it is nested too deeply") from None
    except yaml.YAMLError:
        raise FormatError("it holds characters that YAML does not allow") from None
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
        raise FormatError("a value does not fit its YAML type") from None


def _without_stray_characters(text: str) -> str:
    """Drop comments in a legacy code page and tabs that do not indent, which PyYAML would refuse."""
    lines = []
    for number, line in enumerate(text.replace("\xa0", " ").split("\n"), 1):
        if stray := re.search("[\udc80-\udcff]", line):
            comment = re.search(r"(?:^|\s)#", line[: stray.start()])
            if comment is None:
                raise FormatError(f"line {number} is not UTF-8; save the file as UTF-8")
            line = line[: comment.start()]
        content = line.lstrip(" \t")
        indent = line[: len(line) - len(content)]
        if "\t" in indent and content and not content.startswith("#"):
            raise FormatError(f"line {number} is indented with a tab, and YAML allows only spaces")
        lines.append(line.replace("\t", " "))
    return "\n".join(lines)


def _count_values(node: yaml.Node, depth: int, counted: int) -> int:
    """Walk the document as its aliases expand it, stopping as soon as it is too large."""
    require(depth <= _MAX_DEPTH, "it is nested too deeply, or refers to itself")
    require(counted < _MAX_VALUES, f"it expands to more than the limit of {_MAX_VALUES:,} values")
    children: list[yaml.Node] = []
    if isinstance(node, yaml.MappingNode):
        _check_keys(node)
        children = [child for pair in node.value for child in pair]
    elif isinstance(node, yaml.SequenceNode):
        children = node.value
    else:
        require(
            len(node.value) <= _MAX_SCALAR_LENGTH, f"line {node.start_mark.line + 1} has too long a value"
        )
    counted += 1
    for child in children:
        counted = _count_values(child, depth + 1, counted)
    return counted


def _check_keys(mapping: yaml.MappingNode) -> None:
    lines: dict[str, int] = {}
    for key, _ in mapping.value:
        line = key.start_mark.line + 1
        require(isinstance(key, yaml.ScalarNode), f"line {line} has a key that is not a name")
        if key.value in lines:
            raise FormatError(
                f"the key {quoted(key.value)} is on line {lines[key.value]} and again on line {line}"
            )
        lines[key.value] = line


def _explain(error: yaml.MarkedYAMLError) -> str:
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    problem = " ".join(" ".join(filter(None, (error.context, error.problem))).split())[:200]
    return f"it is not valid YAML at line {line} ({problem})"

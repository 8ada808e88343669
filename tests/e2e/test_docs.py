"""The manual's tables say what the code says, and its links lead somewhere."""

import ast
import dataclasses
import inspect
import re
import tomllib
from pathlib import Path
from types import NoneType
from typing import Annotated, Literal, get_args, get_origin, get_type_hints

import click
import pytest
import yaml

import resfm_cli
from resfm_cli.cli.commands import app
from resfm_cli.context.options import PRESETS, Options, resolve_options
from resfm_cli.network.options import TrainingOptions
from resfm_cli.output.exports.export import ExportResult
from resfm_cli.settings.settings_file import apply_settings, read_settings, settings_dict

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted(page for folder in (ROOT, ROOT / "docs", ROOT / "weights") for page in folder.glob("*.md"))
PACKAGE = ROOT / "resfm_cli"
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PUBLIC = {name: getattr(resfm_cli, name) for name in resfm_cli.__all__}


def text_of(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def rows(page, *headings):
    """The cells of every table on the page whose first columns have these headings."""
    found = []
    for table in re.findall(r"(?:^\|.*\n)+", text_of(page), re.MULTILINE):
        head, _, *body = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        found += body if tuple(head[: len(headings)]) == headings else []
    return found


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)


def test_every_command_is_listed_with_its_arguments():
    listed = {quoted(row[0])[0].split()[1]: row[0] for row in rows("commands.md", "command")}
    assert set(listed) == set(app.commands)
    for name, command in app.commands.items():
        arguments = [each.human_readable_name for each in command.params if isinstance(each, click.Argument)]
        assert " ".join(arguments) in listed[name]


def test_every_flag_is_listed_with_its_default_and_choices():
    listed, meanings = {}, {}
    for flag, commands, default, meaning in rows("commands.md", "flag", "commands", "default"):
        for command in commands.split(", "):
            key = command, *(each.split()[0] for each in quoted(flag))
            listed[key], meanings[key] = default.strip("`"), meaning
    actual, choices = {}, {}
    for name, command in {"resfm": app, **app.commands}.items():
        for flag in (each for each in command.params if each.param_type_name == "option"):
            key = name, *flag.opts
            default = (
                flag.show_default if isinstance(flag.show_default, str) else flag.to_info_dict()["default"]
            )
            actual[key] = "" if flag.is_flag or flag.required or default is None else str(default)
            if isinstance(flag.type, click.Choice):
                choices[key] = set(flag.type.choices)
    assert listed == actual
    assert choices and all(words <= set(quoted(meanings[key])) for key, words in choices.items())


def keys_of(options, prefix=""):
    """Each dotted key, with its value and its type."""
    keys, hints = {}, get_type_hints(type(options), include_extras=True)
    for name, value in settings_dict(options).items():
        if isinstance(value, dict):
            keys |= keys_of(getattr(options, name), f"{prefix}{name}.")
        else:
            keys[prefix + name] = value, hints[name]
    return keys


def allowed(hint):
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        low, high = arguments[1].low, arguments[1].high
        return f"{low} or more" if high is None else f"{low} to {high}"
    if origin is Literal:
        return ", ".join(f"`{choice}`" for choice in arguments)
    plain = {bool: "`true`, `false`", NoneType: "`null`", Path: "a path", tuple[Path, ...]: "paths"}
    return plain.get(hint) or ", ".join(map(allowed, arguments))


@pytest.mark.parametrize(("page", "options"), [("config.md", Options()), ("training.md", TrainingOptions())])
def test_every_key_is_listed_with_its_default_and_range(page, options):
    listed = {
        key.strip("`"): (yaml.safe_load(default.strip("`")), values)
        for key, default, values, _ in rows(page, "key", "default", "allowed")
    }
    assert listed == {key: (value, allowed(hint)) for key, (value, hint) in keys_of(options).items()}


@pytest.mark.parametrize("preset", sorted(PRESETS.keys() - {"default"}))
def test_a_presets_differences_are_listed(preset):
    table = rows("config.md", "key", f"`{preset}`")
    listed = {key.strip("`"): yaml.safe_load(value.strip("`")) for key, value in table}
    usual, keys = keys_of(PRESETS["default"]), keys_of(PRESETS[preset])
    assert listed == {key: value for key, (value, hint) in keys.items() if (value, hint) != usual[key]}


@pytest.mark.parametrize(
    "page",
    ["colmap.md", "commands.md", "config.md", "method.md", "shooting.md", "training.md", "tutorial.md"],
)
def test_flags_and_keys_named_in_passing_exist(page):
    known = {name for each in (app, *app.commands.values()) for flag in each.params for name in flag.opts}
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text_of(page))) <= known | {"--help"}
    sections = "|".join(settings_dict(Options()))
    assert set(re.findall(rf"`((?:{sections})\.[\w.]+)`", text_of(page))) <= set(keys_of(Options()))


@pytest.mark.parametrize(("page", "options"), [("config.md", Options()), ("training.md", TrainingOptions())])
def test_the_configs_shown_load(page, options):
    configs = [yaml.safe_load(body) for language, body in FENCED.findall(text_of(page)) if language == "yaml"]
    assert configs and all(apply_settings(options, config, page) != options for config in configs)


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.yaml")), ids=lambda path: path.name)
def test_the_example_configs_load(path):
    if path.name.startswith("train"):
        assert apply_settings(TrainingOptions(), read_settings(path), path.name) != TrainingOptions()
    else:
        assert resolve_options("default", path) != Options()


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("train*.yaml")), ids=lambda path: path.name)
def test_the_example_configs_train_into_the_ignored_runs_folder(path):
    settings = read_settings(path)
    for key in ("output", "run_folder"):
        assert (path.parent / settings[key]).resolve().is_relative_to((ROOT / "runs").resolve())


def test_every_reason_code_is_explained():
    given = [
        node.args[0] if node.args else next(each.value for each in node.keywords if each.arg == "code")
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] == "Reason"
    ]
    codes = {each.value for each in given if isinstance(each, ast.Constant)}
    # A code that is computed would escape this test, unless it is another reason's.
    assert all(isinstance(each, ast.Constant) or ast.unparse(each).endswith(".code") for each in given)
    assert {row[0].strip("`") for row in rows("shooting.md", "code")} == codes


def test_the_importable_names_are_listed():
    assert set(quoted(text_of("python.md").partition("## What can be imported")[2])) == set(PUBLIC)


def call_of(function):
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    return f"`{function.__qualname__}{inspect.Signature(parameters)}`"


def results():
    """Each public function, and the type that it returns."""
    late = PUBLIC | {"ExportResult": ExportResult}  # Their modules import these only for type checkers.
    functions = filter(inspect.isfunction, PUBLIC.values())
    return {function: get_type_hints(function, localns=late)["return"] for function in functions}


def test_functions_and_methods_are_listed_with_their_parameters():
    actual = {call_of(function): f"`{result.__name__}`" for function, result in results().items()}
    assert dict(rows("python.md", "function", "returns")) == actual
    methods = {call_of(each) for _, each in inspect.getmembers(resfm_cli.Progress, inspect.isfunction)}
    assert {row[0] for row in rows("python.md", "method")} == methods


def test_results_are_listed_with_their_fields():
    actual, waiting = {}, list(results().values())
    while waiting:
        kind = waiting.pop()
        waiting += get_args(kind)
        if dataclasses.is_dataclass(kind):
            actual[kind.__name__] = {name for name in (*get_type_hints(kind), *dir(kind)) if name[0] != "_"}
            waiting += get_type_hints(kind).values()
    assert {row[0].strip("`"): set(quoted(row[1])) for row in rows("python.md", "type", "fields")} == actual


def test_errors_are_listed_with_their_exit_codes():
    actual = {name: each.exit_code for name, each in PUBLIC.items() if name.endswith("Error")}
    assert {row[0].strip("`"): int(row[1]) for row in rows("python.md", "error")} == actual


def prose_of(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


@each_page
def test_relative_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r'(?:\]\(|(?:src|href)=")(?!\w+:)([^\s)"]+)', prose_of(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors_of(target)):
            broken.append(link)
    assert broken == []


def source_path(name):
    """A module path starts at the package or at the repository's root."""
    return next((folder / name for folder in (PACKAGE, ROOT) if (folder / name).exists()), None)


@each_page
def test_module_paths_exist(page):
    tops = {"benchmarks", "resfm_cli", "tests", "tools"} | {each.name for each in PACKAGE.iterdir()}
    tops.remove("cache")  # Also a folder of every run.
    paths = [
        name
        for name in re.findall(r"`([\w./-]+)`", prose_of(page))
        if name.endswith(".py") or ("/" in name and name.split("/")[0] in tops)
    ]
    assert [name for name in paths if not source_path(name)] == []


def names_defined(node):
    """What a module defines at its top, with the members of its classes as `Class.member`."""
    for each in node.body:
        if isinstance(each, ast.FunctionDef | ast.ClassDef):
            yield each.name
        if isinstance(each, ast.ClassDef):
            yield from (f"{each.name}.{member}" for member in names_defined(each))
        if isinstance(each, ast.Assign | ast.AnnAssign):
            yield from map(ast.unparse, each.targets if isinstance(each, ast.Assign) else [each.target])


@each_page
def test_names_are_in_the_modules_said_to_hold_them(page):
    missing = [
        (name, module)
        for name, module in re.findall(r"`([\w.]+)`\s+in\s+`([\w/]+\.py)`", prose_of(page))
        if not (path := source_path(module)) or name not in names_defined(ast.parse(path.read_bytes()))
    ]
    assert missing == []


@each_page
def test_scripts_and_make_targets_exist(page):
    text = page.read_text(encoding="utf-8")
    for module in re.findall(r"python -m ((?:benchmarks|tools)[\w.]*\w)", text):
        script = ROOT / f"{module.replace('.', '/')}.py"
        assert module.endswith(".NAME") or "__main__" in script.read_text(encoding="utf-8")
    targets = re.findall(r"^([a-z-]+):", (ROOT / "Makefile").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(re.findall(r"`make ([a-z-]+)", text)) <= set(targets)


def test_the_packages_are_listed_in_their_layers():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["importlinter"]
    layers = next(each["layers"] for each in contracts["contracts"] if each["type"] == "layers")
    actual = {name: number for number, layer in enumerate(layers, 1) for name in layer.split(" | ")}
    listed = {Path(row[1].strip("`")).stem: int(row[0]) for row in rows("architecture.md", "layer")}
    assert listed == actual

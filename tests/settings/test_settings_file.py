from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from resfm_cli.settings.ranges import Range
from resfm_cli.settings.settings_file import apply_settings, read_settings, settings_dict
from resfm_cli.util.errors import InputError


@dataclass(frozen=True)
class Tuning:
    learning_rate: Annotated[float, Range(0, 1)] = 0.1
    epochs: Annotated[int, Range(low=1)] | None = 5
    guided: bool = True
    classifier: Literal["auto", "on", "off"] = "auto"


@dataclass(frozen=True)
class Options:
    tuning: Tuning = Tuning(epochs=7)
    rounds_px: tuple[float, ...] = (30.0, 12.0)
    weights: Path | None = None
    seed: int = 0


def load(folder, text, encoding="utf-8"):
    (folder / "c.yaml").write_bytes(text.encode(encoding))
    return apply_settings(Options(), read_settings(folder / "c.yaml"), "c.yaml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_settings_replace_only_what_they_name(tmp_path, encoding):
    text = "tuning:\t# größe\r\n  learning_rate:\t1e-3\r\n  classifier: off\r\n"
    text += "rounds_px: [6, 4.5]\r\nseed: 010\r\n"
    expected = Options(Tuning(0.001, 7, True, "off"), (6.0, 4.5), seed=10)
    assert load(tmp_path, text, encoding) == expected


@pytest.mark.parametrize("text", ["", "# nothing\n", "tuning:\n  # epochs: 3\n"])
def test_empty_file_or_section_changes_nothing(tmp_path, text):
    assert load(tmp_path, text) == Options()


def test_settings_dict_is_the_reverse(tmp_path):
    options = Options(Tuning(1e-5, None, False, "on"), (), Path("my weights"), 2**62 + 1)
    assert load(tmp_path, yaml.safe_dump(settings_dict(options))) == options


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tuning: {epoch: 3}", "unknown key 'tuning.epoch'. Did you mean `tuning.epochs`"),
        ("learning-rate: 3", "Write `learning_rate:` indented under `tuning:`"),
        ("tuning: {seed: 3}", "Write `seed:` at the top level"),
        ("zzz: 1", "The keys here are: tuning, rounds_px, weights, seed"),
        ("seed: 1.5", "`seed` must be a whole number, not 1.5"),
        ("seed: true", "whole number"),
        ("seed: 1:30", "whole number"),
        ("tuning: 3", "must be a section"),
        ("tuning: {epochs: 0}", r"\(at least 1\) or null, not 0"),
        ("tuning: {learning_rate: .nan}", "finite number"),
        ("tuning:\n  learning_rate: 0,5", "not '0,5'"),
        ("tuning: {classifier: maybe}", "one of auto, on, off"),
        ("seed: 1\nseed: 2", "line 1 and again on line 2"),
        ("tuning:\n\tepochs: 3", "line 2 is indented with a tab"),
        ("- seed", "key: value"),
        ("seed: [1", "not valid YAML"),
        ("seed: !!python/name:os.getcwd", "not valid YAML"),
        ("a: &a [*a]", "refers to itself"),
        pytest.param(BOMB, "expands to more than", id="aliases"),
        pytest.param("- " * 2000, "nested too deeply", id="depth"),
        pytest.param("#" * 1_000_001, "larger than the limit", id="size"),
    ],
)
def test_bad_settings_are_explained(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


keys = st.sampled_from([*settings_dict(Options()), *settings_dict(Tuning())])
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(keys, inner, max_size=2),
    max_leaves=4,
)


@given(st.dictionaries(keys, values, max_size=2))
def test_any_settings_are_refused_in_one_line_or_survive_a_round_trip(settings):
    try:
        options = apply_settings(Options(), settings, "c.yaml")
    except InputError as error:
        assert str(error).startswith("c.yaml: ") and "\n" not in str(error)
    else:
        assert apply_settings(Options(), settings_dict(options), "c.yaml") == options


def test_a_config_may_name_its_version_and_a_newer_one_is_refused(tmp_path):
    assert load(tmp_path, "format_version: 1\nseed: 3") == Options(seed=3)
    with pytest.raises(InputError, match=r"c\.yaml has format_version .*2.*upgrade"):
        load(tmp_path, "format_version: 2\nseed: 3")

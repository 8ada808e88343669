"""A change to the source leaves no cache entry valid."""

from contextlib import closing

import pytest

from resfm_cli.cache.store import Cache
from resfm_cli.network.options import TrainingOptions
from resfm_cli.pipeline.training import examples
from resfm_cli.util.progress import SILENT
from resfm_cli.util.shipped import source_hash
from tests.support.stage_scenes import generated


@pytest.mark.parametrize("name", ["api.py", "stage/step.py", "stage/nested/deep/step.py"])
def test_an_edit_at_any_depth_changes_the_hash(name, tmp_path):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("limit = 1")
    before = source_hash(tmp_path)
    (tmp_path / name).write_text("limit = 2")
    assert source_hash(tmp_path) != before


def test_training_examples_are_prepared_again_by_other_code(monkeypatch, tmp_path):
    prepared, example_of = [], examples.example_of
    monkeypatch.setattr(examples, "generated_scene", lambda number, *_: generated(seed=number)[0])
    monkeypatch.setattr(examples, "example_of", lambda *given: prepared.append(1) or example_of(*given))
    counts = []
    with closing(Cache(tmp_path)) as cache:
        for version in ("old", "old", "new"):
            monkeypatch.setattr(examples, "code_version", lambda version=version: version)
            examples.load_examples(TrainingOptions(generated_scenes=2), cache, SILENT)
            counts.append(len(prepared))
    assert counts == [2, 2, 4]

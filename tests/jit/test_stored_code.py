"""Machine code is used again by a later run, unless it is stale, damaged or cannot be kept."""

from unittest.mock import Mock

import numpy as np
import pytest

from resfm_cli.jit import kernels, stored_code
from resfm_cli.scene.camera import Camera


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """Counts those of a new process that projects a point."""
    monkeypatch.setattr(stored_code, "FOLDER", tmp_path / "code")
    monkeypatch.setattr(kernels, "_written", written := Mock(wraps=kernels._written))

    def count():
        kernels._compiled.cache_clear()
        written.reset_mock()
        camera = Camera("SIMPLE_RADIAL", 640, 480, (500, 320, 240, 0.2))
        assert camera.project(np.array([[1.0, 2, 10]]))[0] == pytest.approx([370.5, 341])
        return written.call_count

    return count


def test_code_is_compiled_again_only_for_another_source(compilations, monkeypatch):
    assert [compilations(), compilations()] == [1, 0]
    monkeypatch.setattr(stored_code, "code_version", lambda: "another")
    assert [compilations(), compilations()] == [1, 0]
    assert len(list(stored_code.FOLDER.iterdir())) == 1


@pytest.mark.parametrize("length", [0, 10, -1])
def test_a_file_that_was_cut_short_is_replaced(compilations, length):
    compilations()
    (path,) = stored_code.FOLDER.iterdir()
    path.write_bytes(path.read_bytes()[:length])
    assert [compilations(), compilations()] == [1, 0]


def test_every_run_compiles_where_nothing_can_be_written(compilations):
    stored_code.FOLDER.write_text("a file in the folder's place")
    assert [compilations(), compilations()] == [1, 1]


def test_a_closure_is_not_stored_since_its_name_does_not_tell_its_code(compilations):
    stored = stored_code.StoredCode(compilations)
    stored.write(b"code")
    assert stored.read() is None and not stored_code.FOLDER.exists()

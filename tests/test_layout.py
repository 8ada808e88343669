"""Each folder of the package is small enough to take in, and says what belongs in it."""

import ast
from pathlib import Path

import pytest

import resfm_cli

PACKAGE = Path(resfm_cli.__file__).parent
FOLDERS = sorted({module.parent.relative_to(PACKAGE).as_posix() for module in PACKAGE.rglob("*.py")})
MAX_MODULES = 16


@pytest.mark.parametrize("folder", FOLDERS)
def test_no_folder_has_too_many_modules(folder):
    modules = [path.name for path in (PACKAGE / folder).glob("*.py") if path.name != "__init__.py"]
    assert len(modules) <= MAX_MODULES


@pytest.mark.parametrize("folder", FOLDERS)
def test_each_package_has_a_docstring(folder):
    assert ast.get_docstring(ast.parse((PACKAGE / folder / "__init__.py").read_text(encoding="utf-8")))

"""A row formula gives numpy's values, and the same bits with or without LLVM and spare cores."""

from unittest.mock import Mock

import numpy as np
import pytest

from resfm_cli.jit import kernels, rows
from resfm_cli.jit.rows import Picked, Summed, cross, for_each_row, norm
from resfm_cli.util.parallel import spare_cores

RNG = np.random.default_rng(0)
VECTORS, MATRICES, INDEX = RNG.normal(size=(500, 3)), RNG.normal(size=(9, 3, 3)), RNG.integers(0, 8, 500)


def formula(floor, vector, matrix):
    moved = matrix @ vector
    return [cross(moved, vector), (moved[0] > 0).where(norm(moved).max(floor), -1), np.outer(moved, vector)]


def applied(vectors=VECTORS, index=INDEX):
    return for_each_row(
        formula, [vectors, Picked(MATRICES, index)], [(3,), (), Summed((3, 3), index, 9)], (2,)
    )


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(rows, "_ROWS_IN_A_PART", 70)


def test_the_values_are_numpys():
    moved = np.einsum("nij,nj->ni", MATRICES[INDEX], VECTORS)
    crossed, sizes, sums = applied()
    assert crossed == pytest.approx(np.cross(moved, VECTORS))
    assert sizes == pytest.approx(np.where(moved[:, 0] > 0, np.linalg.norm(moved, axis=1).clip(2), -1))
    assert sums == pytest.approx(np.einsum("kn,ni,nj->kij", np.arange(9)[:, None] == INDEX, moved, VECTORS))


def test_the_bits_depend_on_neither_threads_nor_llvm(monkeypatch):
    expected = applied()
    with spare_cores(5):
        np.testing.assert_equal(applied(), expected)
    monkeypatch.setattr(kernels.Kernel, "__call__", Mock(side_effect=kernels.KernelError("no")))
    np.testing.assert_equal(applied(), expected)


def test_no_rows_give_empty_tables_and_zero_sums():
    crossed, sizes, sums = applied(VECTORS[:0], INDEX[:0])
    assert (crossed.shape, sizes.shape, sums.shape, sums.any()) == ((0, 3), (0,), (9, 3, 3), False)


def test_compiled_code_is_never_sent_outside_a_table():
    for shift in (-1, 2):
        with pytest.raises(IndexError):
            applied(index=INDEX + shift)
    with pytest.raises(ValueError, match="length"):
        applied(VECTORS[1:])

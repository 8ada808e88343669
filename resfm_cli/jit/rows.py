"""A formula for one row of some tables, applied to all rows.

It is written once, on small arrays of numbers that have Python's operators, `sqrt`, `max`, `min` and
`where`. They are a kernel's values or, where LLVM is missing, numpy's columns. The bits are the same either
way, and on any number of threads: rows are cut into parts by their count alone, and the parts' sums are
added in order.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from resfm_cli.jit.kernel_values import Array, Value
from resfm_cli.jit.kernels import Kernel, KernelError, Writer
from resfm_cli.util.arrays import Floats, Ints, sum_by
from resfm_cli.util.parallel import on_spare_cores

Numbers = Any  # One of a formula's numbers, or an array of them.
Shape = tuple[int, ...]
_Layout = tuple[tuple[Shape, bool], ...]  # Each table's shape of a row, and whether an index picks the row.

_ROWS_IN_A_PART, _MOST_PARTS = 6000, 32


class Picked(NamedTuple):
    """An input of which row i reads `table[index[i]]`."""

    table: Floats
    rows: Ints


class Summed(NamedTuple):
    """An output with `size` rows, to which row i adds at `rows[i]`."""

    shape: Shape
    rows: Ints
    size: int


def for_each_row(
    formula: Callable[..., Sequence[Numbers]],
    inputs: Sequence[Floats | Picked],
    outputs: Sequence[Shape | Summed],
    variant: tuple[object, ...] = (),
) -> list[Floats]:
    """`formula(*variant, *a row of each input)` returns a row of each output."""
    tables = [_doubles(each.table if isinstance(each, Picked) else each) for each in inputs]
    indices = [
        np.ascontiguousarray(each.rows, np.int64) if isinstance(each, Picked | Summed) else None
        for each in (*inputs, *outputs)
    ]
    count = len(tables[0] if indices[0] is None else indices[0])
    tables += [
        np.zeros((each.size, *each.shape)) if isinstance(each, Summed) else np.empty((count, *each))
        for each in outputs
    ]
    if any(len(t if index is None else index) != count for t, index in zip(tables, indices, strict=True)):
        raise ValueError("the tables differ in length")
    layout = tuple((table.shape[1:], index is not None) for table, index in zip(tables, indices, strict=True))
    kernel = Kernel(_write_rows, formula, variant, layout[: len(inputs)], layout[len(inputs) :])
    parts = min(-(-count // _ROWS_IN_A_PART), _MOST_PARTS)

    def run(part: int) -> list[tuple[Floats, Floats]]:
        rows = slice(count * part // parts, count * (part + 1) // parts)
        arguments: list[tuple[Floats, Ints | None]] = []
        sums, spans = [], {}
        for number, (table, index) in enumerate(zip(tables, indices, strict=True)):
            if index is None:
                arguments.append((table[rows], None))
                continue
            if id(index) not in spans:
                spans[id(index)] = int(index[rows].min()), int(index[rows].max()) + 1
            low, high = spans[id(index)]
            if low < 0 or high > len(table):
                raise IndexError("an index lies outside its table")
            if number < len(inputs) or parts == 1:
                arguments.append((table, index[rows]))
            else:
                sums.append((table[low:high], np.zeros((high - low, *table.shape[1:]))))
                arguments.append((sums[-1][1], index[rows] - low))
        try:
            kernel(rows.stop - rows.start, *(each for pair in arguments for each in pair if each is not None))
        except KernelError:
            _by_columns(formula, variant, arguments[: len(inputs)], arguments[len(inputs) :])
        return sums

    for sums in on_spare_cores(run, range(parts)):
        for total, part in sums:
            total += part
    return tables[len(inputs) :]


def cross(first: Numbers, second: Numbers) -> Numbers:
    return first[[1, 2, 0]] * second[[2, 0, 1]] - first[[2, 0, 1]] * second[[1, 2, 0]]


def norm(vector: Numbers) -> Numbers:
    return (vector @ vector).sqrt()


def _doubles(table: Floats) -> Floats:
    return np.ascontiguousarray(table, np.float64)


def _shaped(numbers: list[Any], shape: Shape) -> Numbers:
    return np.array(numbers, object).reshape(shape)[()]


def _flat(numbers: Numbers, shape: Shape) -> Numbers:
    return np.array(numbers, object).reshape(math.prod(shape))


def _write_rows(
    formula: Callable[..., Sequence[Numbers]],
    variant: tuple[object, ...],
    inputs: _Layout,
    outputs: _Layout,
    write: Writer,
    count: Value,
    *arrays: Array,
) -> None:
    left = iter(arrays)
    with write.loop(0, count) as row:

        def place(shape: Shape, indexed: bool) -> Array:
            table = next(left)
            return table.after((next(left)[row] if indexed else row.as_long()) * math.prod(shape))

        given = []
        for shape, indexed in inputs:
            source = place(shape, indexed)
            given.append(_shaped([source[entry] for entry in range(math.prod(shape))], shape))
        for (shape, summed), numbers in zip(outputs, formula(*variant, *given), strict=True):
            target = place(shape, summed)
            for entry, number in enumerate(_flat(numbers, shape)):
                value = number if isinstance(number, Value) else write.double(number)
                target[entry] = target[entry] + value if summed else value


def _on_columns(operation: Callable[[Any, Any], Any], swapped: bool = False) -> Callable[..., Any]:
    def operate(self: "_Column", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return _Column(operation(*(self.values, _values(other))[:: -1 if swapped else 1]))

    return operate


class _Column:
    """Stands in for a kernel's value, in all rows at once."""

    def __init__(self, values: Floats) -> None:
        self.values = values

    __add__ = __radd__ = _on_columns(operator.add)
    __mul__ = __rmul__ = _on_columns(operator.mul)
    __sub__, __rsub__ = _on_columns(operator.sub), _on_columns(operator.sub, swapped=True)
    __truediv__, __rtruediv__ = _on_columns(operator.truediv), _on_columns(operator.truediv, swapped=True)
    __and__, __lt__, __gt__ = map(_on_columns, (operator.and_, operator.lt, operator.gt))
    max = _on_columns(lambda first, second: np.where(first > second, first, second))
    min = _on_columns(lambda first, second: np.where(first < second, first, second))

    def __neg__(self) -> "_Column":
        return _Column(0 - self.values)

    def __abs__(self) -> "_Column":
        return _Column(np.abs(self.values))

    def sqrt(self) -> "_Column":
        return _Column(np.sqrt(self.values))

    def where(self, chosen: "_Column", other: Any) -> "_Column":
        return _Column(np.where(self.values, chosen.values, _values(other)))


def _values(number: Any) -> Any:
    return number.values if isinstance(number, _Column) else number


@np.errstate(all="ignore")
def _by_columns(
    formula: Callable[..., Sequence[Numbers]],
    variant: tuple[object, ...],
    inputs: list[tuple[Floats, Ints | None]],
    outputs: list[tuple[Floats, Ints | None]],
) -> None:
    tables = [table if index is None else table.take(index, 0) for table, index in inputs]
    count = len(tables[0])
    given = [_shaped([*map(_Column, table.reshape(count, -1).T)], table.shape[1:]) for table in tables]
    for (table, index), numbers in zip(outputs, formula(*variant, *given), strict=True):
        columns = [np.broadcast_to(_values(each), count) for each in _flat(numbers, table.shape[1:])]
        rows = np.stack(columns, axis=1).reshape(count, *table.shape[1:])
        table[:] = rows if index is None else sum_by(index, rows, len(table))

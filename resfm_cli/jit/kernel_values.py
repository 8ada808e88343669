"""The numbers and arrays of a kernel being written. Python's operators on them emit LLVM instructions.

A value is an integer, a float or a truth, alone or in a vector. Where a vector meets a
single value, that one is repeated. No operation is fused or reordered, so every CPU gives the same bits.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

LANES = 16  # LLVM splits these over as many registers as the CPU needs.
SHORT_LANES = 2 * LANES  # The same registers hold twice as many shorts.
BYTE, SHORT, INT, LONG = map(ir.IntType, (8, 16, 32, 64))
FLOAT, DOUBLE = ir.FloatType(), ir.DoubleType()
_REAL = (FLOAT, DOUBLE)


def _arithmetic(on_ints: str, on_floats: str, swapped: bool = False) -> Callable[["Value", Any], "Value"]:
    def operate(self: "Value", other: Any) -> "Value":
        if isinstance(other, np.ndarray):
            return NotImplemented  # numpy then applies it to each value of the array.
        operands = self.matched(other)[:: -1 if swapped else 1]
        if self.kind in _REAL:
            return self.new(getattr(self.code, on_floats)(*operands))
        # Ruling out overflow lets LLVM step pointers in loops. Shorts wrap, so they may be taken as unsigned.
        flags = ["nsw"] if on_ints in ("add", "sub", "mul") and self.kind != SHORT else []
        return self.new(getattr(self.code, on_ints)(*operands, flags=flags))

    return operate


def _comparison(order: str) -> Callable[["Value", Any], "Value"]:
    def compare(self: "Value", other: Any) -> "Value":
        emit = self.code.fcmp_ordered if self.kind in _REAL else self.code.icmp_signed
        return self.new(emit(order, *self.matched(other)))

    return compare


class Value:
    def __init__(self, code: Any, raw: Any) -> None:
        self.code, self.raw = code, raw
        self.lanes: int = getattr(raw.type, "count", 0)  # 0 for a single value.
        self.kind = raw.type.element if self.lanes else raw.type

    __add__ = __radd__ = _arithmetic("add", "fadd")
    __mul__ = __rmul__ = _arithmetic("mul", "fmul")
    __sub__, __rsub__ = _arithmetic("sub", "fsub"), _arithmetic("sub", "fsub", swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("sdiv", "fdiv"), _arithmetic("sdiv", "fdiv", swapped=True)
    __and__, __or__ = _arithmetic("and_", "and_"), _arithmetic("or_", "or_")
    __rshift__ = _arithmetic("lshr", "lshr")
    __lt__, __gt__, __ge__ = _comparison("<"), _comparison(">"), _comparison(">=")

    def equals(self, other: Any) -> "Value":
        return _comparison("==")(self, other)

    def __neg__(self) -> "Value":
        return 0 - self

    def __abs__(self) -> "Value":
        if self.kind in _REAL:
            return self._each_lane("fabs")
        return self._each_lane("abs", self.new(ir.IntType(1)(0)))

    def __bool__(self) -> bool:
        raise TypeError("this is only known when the kernel runs; use `where`")

    def sqrt(self) -> "Value":
        return self._each_lane("sqrt")

    def max(self, other: Any) -> "Value":
        return (self > other).where(self, other)

    def min(self, other: Any) -> "Value":
        return (self < other).where(self, other)

    def where(self, chosen: "Value", other: Any) -> "Value":
        return self.new(self.code.select(self.raw, *chosen.matched(other)))

    def largest_lane(self) -> "Value":
        """Of integers."""
        return self.call(f"llvm.vector.reduce.smax.v{self.lanes}{self.kind.intrinsic_name}", self.kind)

    def times_fraction(self, numerator: "Value") -> "Value":
        """⌊self · numerator / 2¹⁶⌋ of unsigned shorts, which is one instruction on x86."""
        first, second = (self.code.zext(each, vector_of(INT, self.lanes)) for each in self.matched(numerator))
        return (self.new(self.code.mul(first, second)) >> 16).as_short()

    def as_int(self) -> "Value":
        """Rounded towards zero."""
        return self.new(self.code.fptosi(self.raw, vector_of(INT, self.lanes)))

    def as_short(self) -> "Value":
        """The lower half of an integer."""
        return self.new(self.code.trunc(self.raw, vector_of(SHORT, self.lanes)))

    def as_byte(self) -> "Value":
        return self.new(self.code.trunc(self.raw, vector_of(BYTE, self.lanes)))

    def as_long(self) -> "Value":
        return self.new(self.code.sext(self.raw, LONG))

    def as_float(self) -> "Value":
        """Bytes are unsigned."""
        convert = self.code.uitofp if self.kind == BYTE else self.code.sitofp
        return self.new(convert(self.raw, vector_of(FLOAT, self.lanes)))

    def as_double(self) -> "Value":
        return self.new(self.code.sitofp(self.raw, vector_of(DOUBLE, self.lanes)))

    def reread_as(self, kind: Any, lanes: int = 0) -> "Value":
        return self.new(self.code.bitcast(self.raw, vector_of(kind, lanes)))

    def repeated(self, lanes: int = LANES) -> "Value":
        if self.lanes or not lanes:
            return self
        first = self.code.insert_element(vector_of(self.kind, lanes)(None), self.raw, INT(0))
        return self.new(first).take([0] * lanes)

    def take(self, lanes: Sequence[int], following: "Value | None" = None) -> "Value":
        """The lanes of `following` are numbered on from this one's."""
        order = vector_of(INT, len(lanes))([*lanes] if any(lanes) else None)
        second = self if following is None else following
        return self.new(self.code.shuffle_vector(self.raw, second.raw, order))

    def lane(self, index: "Value | int") -> "Value":
        return self.new(self.code.extract_element(self.raw, _index(index)))

    def call(self, intrinsic: str, result: Any, *others: "Value") -> "Value":
        operands, module = [each.raw for each in (self, *others)], self.code.module
        if intrinsic not in module.globals:
            ir.Function(module, ir.FunctionType(result, [each.type for each in operands]), intrinsic)
        return self.new(self.code.call(module.globals[intrinsic], operands))

    def new(self, raw: Any) -> "Value":
        return Value(self.code, raw)

    def matched(self, other: Any) -> list[Any]:
        """Both as LLVM values of one type."""
        if not isinstance(other, Value):
            other = self.new(self.kind(float(other) if self.kind in _REAL else other))
        return [self.repeated(other.lanes).raw, other.repeated(self.lanes).raw]

    def _each_lane(self, name: str, *others: "Value") -> "Value":
        lanes = f"v{self.lanes}" if self.lanes else ""
        return self.call(f"llvm.{name}.{lanes}{self.kind.intrinsic_name}", self.raw.type, *others)


class Array:
    """Nothing checks an index: the function that calls a kernel answers for the arrays' sizes."""

    def __init__(self, code: Any, pointer: Any) -> None:
        self._code, self._pointer = code, pointer

    def after(self, index: Value | int) -> "Array":
        return Array(self._code, self._code.gep(self._pointer, [_index(index)]))

    def __getitem__(self, index: Value | int) -> Value:
        return self.vector(index, 0)

    def vector(self, index: Value | int, lanes: int = LANES) -> Value:
        address = self._address(index, vector_of(self._pointer.type.pointee, lanes))
        return Value(self._code, self._code.load(address, align=1))

    def __setitem__(self, index: Value | int, value: Value) -> None:
        """A vector fills the entries from `index` on."""
        self._code.store(value.raw, self._address(index, value.raw.type), align=1)

    def prefetch(self, index: Value | int) -> None:
        """Start to bring this entry into the cache. It may lie outside the array."""
        place = Value(self._code, self._address(index, BYTE))
        place.call("llvm.prefetch.p0", ir.VoidType(), *(place.new(INT(each)) for each in (0, 3, 1)))

    def _address(self, index: Value | int, kind: Any) -> Any:
        return self._code.bitcast(self.after(index)._pointer, kind.as_pointer())


class Variable:
    """A value that a loop changes."""

    def __init__(self, start: Value) -> None:
        self._code = start.code
        with self._code.goto_entry_block():
            self._place = self._code.alloca(start.raw.type)
        self.value = start

    @property
    def value(self) -> Value:
        return Value(self._code, self._code.load(self._place))

    @value.setter
    def value(self, value: Value) -> None:
        self._code.store(value.raw, self._place)


def sums_of(vectors: list[Value]) -> Value:
    """A vector of each one's sum over its lanes. Their number is a power of two, below the lanes'."""
    count = len(vectors)
    while vectors[0].lanes > count:
        pairs = zip(vectors[::2], vectors[1::2] or vectors, strict=True)
        end = vectors[0].lanes * min(len(vectors), 2)
        vectors = [a.take(range(0, end, 2), b) + a.take(range(1, end, 2), b) for a, b in pairs]
    return vectors[0]


def vector_of(kind: Any, lanes: int) -> Any:
    return ir.VectorType(kind, lanes) if lanes else kind


def _index(index: Value | int) -> Any:
    return index.raw if isinstance(index, Value) else INT(index)

"""Loops that numpy cannot do fast, written in Python and compiled by LLVM when first called.

Each takes some tens of milliseconds to compile, and needs no compiler on the user's machine. It runs
without the interpreter's lock.
"""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from resfm_cli.jit.kernel_values import BYTE, DOUBLE, FLOAT, INT, LONG, SHORT, Array, Value, vector_of
from resfm_cli.jit.stored_code import StoredCode

_KINDS = {"float32": FLOAT, "float64": DOUBLE, "int32": INT, "int64": LONG, "uint16": SHORT, "uint8": BYTE}
_NAMES = {np.dtype(name): name for name in _KINDS}
_EMPTY = "define void @kernel() { ret void }"  # Stands for the source of stored code.
_compiling = threading.Lock()

compile_faults: list[str] = []  # One for each kernel that has failed in this process.


class KernelError(Exception):
    """LLVM cannot make or run code here. Whoever catches this has a slower way to do without."""


@cache
def cpu_features() -> tuple[str, ...]:
    """As LLVM names them; none where it cannot tell."""
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        return tuple(name for name, present in binding.get_host_cpu_features().items() if present)
    except (ImportError, OSError, RuntimeError):
        return ()


class Writer:
    def __init__(self, code: Any) -> None:
        self._code = code

    def number(self, value: float) -> Value:
        return Value(self._code, FLOAT(value) if isinstance(value, float) else INT(value))

    def numbers(self, values: Sequence[int]) -> Value:
        return Value(self._code, vector_of(INT, len(values))([*values]))

    def double(self, value: float) -> Value:
        return Value(self._code, DOUBLE(float(value)))

    def buffer(self, kind: Any, size: int) -> Array:
        with self._code.goto_entry_block():
            place = self._code.alloca(kind, size)
        place.align = 64
        return Array(self._code, place)

    @contextmanager
    def loop(self, start: Value | int, stop: Value | int, step: int = 1) -> Iterator[Value]:
        code, before = self._code, self._code.block
        test, body, after = (code.append_basic_block() for _ in range(3))
        code.branch(test)
        code.position_at_end(test)
        counter = Value(code, code.phi(INT))
        counter.raw.add_incoming(counter.matched(start)[1], before)
        code.cbranch((counter < stop).raw, body, after)
        code.position_at_end(body)
        yield counter
        counter.raw.add_incoming((counter + step).raw, code.block)
        code.branch(test)
        code.position_at_end(after)

    @contextmanager
    def as_long_as(self, holds: Callable[[], Value]) -> Iterator[None]:
        code = self._code
        test, body, after = (code.append_basic_block() for _ in range(3))
        code.branch(test)
        code.position_at_end(test)
        code.cbranch(holds().raw, body, after)
        code.position_at_end(body)
        yield
        code.branch(test)
        code.position_at_end(after)

    @contextmanager
    def only_if(self, holds: Value) -> Iterator[None]:
        with self._code.if_then(holds.raw):
            yield


class Kernel:
    """Made of a function that takes `variant`, a Writer, and an Array or a Value for each argument.

    Call it with contiguous arrays, ints and floats. `features` are those of this CPU unless given.
    """

    def __init__(
        self, write: Callable[..., None], *variant: object, features: tuple[str, ...] | None = None
    ) -> None:
        self._write, self._variant, self._features = write, variant, features

    def __call__(self, *arguments: Any) -> None:
        features = cpu_features() if self._features is None else self._features
        with _compiling:
            function, _ = _compiled(self._write, self._variant, tuple(map(_parameter, arguments)), features)
        if isinstance(function, str):
            raise KernelError(function)
        function(*(each.ctypes.data if isinstance(each, np.ndarray) else each for each in arguments))


def _parameter(argument: Any) -> str:
    if not isinstance(argument, np.ndarray):
        return "float" if isinstance(argument, float) else "int"
    if not argument.flags.c_contiguous:
        raise ValueError("a kernel needs contiguous arrays")
    return _NAMES[argument.dtype]


@cache
def _compiled(
    write: Callable[..., None],
    variant: tuple[object, ...],
    parameters: tuple[str, ...],
    features: tuple[str, ...],
) -> tuple[Callable[..., None] | str, Any]:
    """The function and the engine that owns its memory, or why there is none."""
    try:
        engine = _engine(write, variant, parameters, features)
        if not (address := engine.get_function_address("kernel")):
            raise RuntimeError("it gave no code")
    except (ImportError, OSError, RuntimeError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        compile_faults.append(f"llvmlite cannot compile resfm's fast code here ({cause}).")
        return compile_faults[-1], None
    numbers: dict[str, Any] = {"int": ctypes.c_int32, "float": ctypes.c_float}
    signature = ctypes.CFUNCTYPE(None, *(numbers.get(name, ctypes.c_void_p) for name in parameters))
    return signature(address), engine


def _written(write: Callable[..., None], variant: tuple[object, ...], parameters: tuple[str, ...]) -> str:
    """LLVM's source of a function named kernel."""
    kinds = [{"int": INT, "float": FLOAT}.get(name) or _KINDS[name].as_pointer() for name in parameters]
    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), kinds), "kernel")
    code = ir.IRBuilder(function.append_basic_block())
    body = function.append_basic_block()  # The first block is left to the variables.
    code.branch(body)
    code.position_at_end(body)
    arguments = ((Array if each.type.is_pointer else Value)(code, each) for each in function.args)
    write(*variant, Writer(code), *arguments)
    code.ret_void()
    return str(function.module)


def _engine(
    write: Callable[..., None],
    variant: tuple[object, ...],
    parameters: tuple[str, ...],
    features: tuple[str, ...],
) -> Any:
    from llvmlite import binding  # Loads LLVM's library, which can fail too.

    if sys.platform != "win32":  # There the check itself is reported to fault.
        binding.check_jit_execution()  # Where memory may not be executed, a call would crash.
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple = binding.get_process_triple()
    stored = StoredCode(write, variant, parameters, features, triple)
    if code := stored.read():
        engine = binding.create_mcjit_compiler(binding.parse_assembly(_EMPTY), _machine(triple, features))
        engine.set_object_cache(getbuffer_func=lambda _module: code)
    else:
        source = _written(write, variant, parameters)
        engine = binding.create_mcjit_compiler(*_optimised(source, triple, features))
        engine.set_object_cache(notify_func=lambda _module, made: stored.write(made))
    engine.finalize_object()
    return engine


def _machine(triple: str, features: tuple[str, ...]) -> Any:
    from llvmlite import binding

    return binding.Target.from_triple(triple).create_target_machine(
        features=",".join(f"+{feature}" for feature in features), opt=2, jit=True
    )


def _optimised(source: str, triple: str, features: tuple[str, ...]) -> tuple[Any, Any]:
    """The module, and the machine to compile it for."""
    from llvmlite import binding

    module, machine = binding.parse_assembly(source), _machine(triple, features)
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()  # Moves the variables into registers.
    passes.run(module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options()))
    return module, machine

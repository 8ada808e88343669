"""Descriptor search with x86's byte dot products, compiled by LLVM when first used.

Each vector lane holds one query. A stored descriptor is broadcast four bytes at a time, and the
best two scores never leave the registers. Compiling takes some tens of milliseconds, so it needs
neither a cache nor a compiler on the user's machine.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from llvmlite import binding, ir

from resfm_cli.matching.layout import NO_SCORE, QUERY_BLOCK, Layout, Nearest


class InstructionSet(NamedTuple):
    features: tuple[str, ...]
    lanes: int
    rows: int  # Stored descriptors in flight, as many as the registers allow.


INSTRUCTION_SETS = {
    "avx512-vnni": InstructionSet(("avx512f", "avx512bw", "avx512vl", "avx512vnni"), lanes=16, rows=8),
    "avx2": InstructionSet(("avx2",), lanes=8, rows=2),
}

_I8, _I16, _I32 = ir.IntType(8), ir.IntType(16), ir.IntType(32)
_WORDS = 32  # Of four bytes, in a descriptor.
_compiling = threading.Lock()


def supported_instruction_sets() -> list[str]:
    """Fastest first."""
    binding.initialize_native_target()
    try:
        present = binding.get_host_cpu_features()
    except RuntimeError:
        return []
    return [name for name, each in INSTRUCTION_SETS.items() if all(map(present.get, each.features))]


def search_with_vectors(queries: Layout, stored: Layout, instruction_set: str) -> Nearest:
    with _compiling:
        kernel, _ = _compile(instruction_set)
    nearest = Nearest.none(queries.count)
    arrays = (queries.interleaved, queries.keypoint, queries.cell_of_block)
    arrays += (stored.descriptors, stored.bias, stored.bounds, *nearest)  # type: ignore[assignment]
    kernel(len(queries.cell_of_block), *(array.ctypes.data for array in arrays))
    return nearest


@cache
def _compile(name: str) -> tuple[Callable[..., None], Any]:
    """The kernel, and the engine that owns its memory."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    instructions = INSTRUCTION_SETS[name]
    module = binding.parse_assembly(str(_Writer(instructions).module))
    features = ",".join(f"+{feature}" for feature in instructions.features)
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        features=features, opt=2, jit=True
    )
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()  # Moves the variables into registers.
    passes.run(module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options()))
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, ctypes.c_int32, *[ctypes.c_void_p] * 9)
    return signature(engine.get_function_address("search")), engine


class _Writer:
    """Writes the kernel as LLVM instructions. All arrays are addressed as 32-bit words."""

    def __init__(self, instructions: InstructionSet) -> None:
        self.lanes, self.rows = instructions.lanes, instructions.rows
        self.vector = ir.VectorType(_I32, self.lanes)
        self.module = ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [_I32, *[_I32.as_pointer()] * 9])
        function = ir.Function(self.module, signature, "search")
        self.code = code = ir.IRBuilder(function.append_basic_block())
        blocks, self.queries, self.keypoint, cells, self.stored, self.bias, bounds, *self.nearest = (
            function.args
        )
        parts = range(QUERY_BLOCK // self.lanes)
        self.sums = [[code.alloca(self.vector) for _ in parts] for _ in range(self.rows)]
        self.top = [[code.alloca(self.vector) for _ in Nearest._fields] for _ in parts]
        with self._loop(_I32(0), blocks, 1) as block:
            for variables in self.top:
                for variable, value in zip(variables, (NO_SCORE, NO_SCORE, 0), strict=True):
                    code.store(self._broadcast(_I32(value)), variable)
            cell = self._read(cells, block)
            with self._loop(self._read(bounds, cell), self._read(bounds, cell, 1), self.rows) as slot:
                self._score(block, slot)
                self._keep_best_two(slot)
            self._merge(block)
        code.ret_void()

    def _score(self, block: Any, slot: Any) -> None:
        code = self.code
        for row, sums in enumerate(self.sums):
            for variable in sums:
                code.store(self._broadcast(self._read(self.bias, slot, row)), variable)
        queries = code.gep(self.queries, [code.mul(block, _I32(QUERY_BLOCK * _WORDS))])
        stored = code.gep(self.stored, [code.mul(slot, _I32(_WORDS))])
        with self._loop(_I32(0), _I32(_WORDS), 1) as word:
            first = code.mul(word, _I32(QUERY_BLOCK))
            offsets = range(0, QUERY_BLOCK, self.lanes)
            parts = [self._read(queries, first, offset, self.vector) for offset in offsets]
            for row, sums in enumerate(self.sums):
                target = self._broadcast(self._read(stored, word, row * _WORDS))
                for variable, part in zip(sums, parts, strict=True):
                    code.store(self._add_products(code.load(variable), part, target), variable)

    def _add_products(self, total: Any, first: Any, second: Any) -> Any:
        if self.lanes == 16:
            return self._call("llvm.x86.avx512.vpdpbusd.512", self.vector, total, first, second)
        as_bytes, shorts = ir.VectorType(_I8, 32), ir.VectorType(_I16, 16)
        operands = (self.code.bitcast(operand, as_bytes) for operand in (first, second))
        pairs = self._call("llvm.x86.avx2.pmadd.ub.sw", shorts, *operands)
        return self.code.add(
            total, self._call("llvm.x86.avx2.pmadd.wd", self.vector, pairs, shorts([1] * 16))
        )

    def _keep_best_two(self, slot: Any) -> None:
        for row, sums in enumerate(self.sums):
            slots = self._broadcast(self.code.add(slot, _I32(row)))
            for variable, top in zip(sums, self.top, strict=True):
                self._offer(top, self.code.load(variable), slots)

    def _merge(self, block: Any) -> None:
        """Fold the block's lanes into each query's results from other cells."""
        code = self.code
        for part, top in enumerate(self.top):
            first = code.add(code.mul(block, _I32(QUERY_BLOCK)), _I32(part * self.lanes))
            vectors = [code.load(variable) for variable in top]
            with self._loop(_I32(0), _I32(self.lanes), 1) as lane:
                query = self._read(self.keypoint, code.add(first, lane))
                best, second, slot = (code.extract_element(vector, lane) for vector in vectors)
                results = [code.gep(array, [query]) for array in self.nearest]
                self._offer(results, best, slot)
                code.store(self._pick(">", code.load(results[1]), second), results[1])

    def _offer(self, top: list[Any], score: Any, slot: Any) -> None:
        code = self.code
        best, second, best_slot = (code.load(pointer) for pointer in top)
        code.store(self._pick(">", best, score), top[0])
        code.store(self._pick(">", second, self._pick("<", best, score)), top[1])
        code.store(code.select(code.icmp_signed(">", score, best), slot, best_slot), top[2])

    def _pick(self, order: str, first: Any, second: Any) -> Any:
        return self.code.select(self.code.icmp_signed(order, first, second), first, second)

    def _read(self, array: Any, index: Any, offset: int = 0, kind: Any = _I32) -> Any:
        address = self.code.gep(self.code.gep(array, [index]), [_I32(offset)])
        return self.code.load(self.code.bitcast(address, kind.as_pointer()), align=1)

    def _broadcast(self, value: Any) -> Any:
        first = self.code.insert_element(self.vector(None), value, _I32(0))
        return self.code.shuffle_vector(first, first, self.vector(None))

    def _call(self, name: str, result: Any, *operands: Any) -> Any:
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(result, [operand.type for operand in operands]), name)
        return self.code.call(self.module.globals[name], operands)

    @contextmanager
    def _loop(self, start: Any, stop: Any, step: int) -> Iterator[Any]:
        code, before = self.code, self.code.block
        test, body, after = (code.append_basic_block() for _ in range(3))
        code.branch(test)
        code.position_at_end(test)
        counter = code.phi(_I32)
        counter.add_incoming(start, before)
        code.cbranch(code.icmp_signed("<", counter, stop), body, after)
        code.position_at_end(body)
        yield counter
        counter.add_incoming(code.add(counter, _I32(step)), code.block)
        code.branch(test)
        code.position_at_end(after)

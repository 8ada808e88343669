"""Two nearest neighbours of each descriptor, for Lowe's ratio test, with x86's SIMD byte dot products.

As ‖a − b‖² = ‖a‖² − 2 (a·b − ‖b‖²/2), the nearest b to a query a has the highest score a·b + bias,
with bias = −‖b‖²/2. A query meets only the descriptors of its own cell, as in an inverted file (IVF).

Each vector lane holds one query. A stored descriptor is broadcast four bytes at a time, and the
best two scores never leave the registers. All arrays are addressed as 32-bit words.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from resfm_cli.jit.kernel_values import INT, Array, Value, Variable, vector_of
from resfm_cli.jit.kernels import Kernel, Writer, cpu_features
from resfm_cli.matching.search.layout import NO_SCORE, QUERY_BLOCK, WORDS, Layout, Nearest


class InstructionSet(NamedTuple):
    features: tuple[str, ...]
    lanes: int
    rows: int  # Stored descriptors in flight, as many as the registers allow.


INSTRUCTION_SETS = {
    "avx512-vnni": InstructionSet(("avx512f", "avx512bw", "avx512vl", "avx512vnni"), lanes=16, rows=8),
    "avx2": InstructionSet(("avx2",), lanes=8, rows=2),
}

_SHORTS = vector_of(ir.IntType(16), 16)


def supported_instruction_sets() -> list[str]:
    """Fastest first."""
    return [name for name, each in INSTRUCTION_SETS.items() if set(each.features) <= set(cpu_features())]


def search_with_vectors(queries: Layout, stored: Layout, instruction_set: str) -> Nearest:
    nearest = Nearest.none(queries.count)
    _kernel(INSTRUCTION_SETS[instruction_set])(
        len(queries.cell_of_block),
        *(queries.interleaved, queries.keypoint, queries.cell_of_block),
        *(stored.descriptors.view(np.int32), stored.bias, stored.bounds),
        *nearest,
    )
    return nearest


@cache
def _kernel(instructions: InstructionSet) -> Kernel:
    return Kernel(_search, instructions.lanes, instructions.rows, features=instructions.features)


def _search(lanes: int, rows: int, write: Writer, blocks: Value, *arrays: Array) -> None:
    """A register-blocked matrix product: one block of queries against `rows` stored descriptors at a time."""
    queries, keypoint, cells, stored, bias, bounds, *nearest = arrays
    offsets = range(0, QUERY_BLOCK, lanes)
    with write.loop(0, blocks) as block:
        top_two = [
            [Variable(write.number(start).repeated(lanes)) for start in (NO_SCORE, NO_SCORE, 0)]
            for _ in offsets
        ]
        with write.loop(bounds[cells[block]], bounds[cells[block] + 1], rows) as slot:
            accumulators = [
                [Variable(_initial_accumulator(bias[slot + row], lanes)) for _ in offsets]
                for row in range(rows)
            ]
            query_block, stored_rows = (
                queries.after(block * (QUERY_BLOCK * WORDS)),
                stored.after(slot * WORDS),
            )
            with write.loop(0, WORDS, 2) as first:
                for word in (first, first + 1):
                    parts = [query_block.after(word * QUERY_BLOCK).vector(at, lanes) for at in offsets]
                    for row in range(rows):
                        broadcast = stored_rows.after(word)[row * WORDS].repeated(lanes)
                        for total, part in zip(accumulators[row], parts, strict=True):
                            total.value = _multiply_accumulate(total.value, part, broadcast)
            for row in range(rows):
                for total, (best, second, best_slot) in zip(accumulators[row], top_two, strict=True):
                    so_far = best.value, second.value, best_slot.value
                    score = _score(total.value, bias[slot + row])
                    best.value, second.value, best_slot.value = _best_two(*so_far, score, slot + row)

        # Fold the block's lanes into each query's results from other cells.
        for offset, top in zip(offsets, top_two, strict=True):
            with write.loop(0, lanes) as lane:
                query = keypoint[block * QUERY_BLOCK + offset + lane]
                score, runner_up, found = (variable.value.lane(lane) for variable in top)
                merged = _best_two(
                    nearest[0][query], nearest[1][query].max(runner_up), nearest[2][query], score, found
                )
                for results, value in zip(nearest, merged, strict=True):
                    results[query] = value


def _initial_accumulator(bias: Value, lanes: int) -> Value:
    """AVX2 sums each half of a descriptor in 16 bits, from the lowest. `root_sift` sees that they fit."""
    return bias.repeated(lanes) if lanes == 16 else bias.new(_SHORTS([-(2**15)] * 16))


def _multiply_accumulate(total: Value, first: Value, second: Value) -> Value:
    """vpdpbusd adds four byte products to each 32-bit lane; pmaddubsw gives two to each 16-bit lane."""
    if total.kind == INT:
        return total.call("llvm.x86.avx512.vpdpbusd.512", total.raw.type, first, second)
    first, second = (each.reread_as(ir.IntType(8), 32) for each in (first, second))
    return total + first.call("llvm.x86.avx2.pmadd.ub.sw", _SHORTS, second)


def _score(total: Value, bias: Value) -> Value:
    """AVX2's two halves are added, and the 2 × 2¹⁵ by which they started low is given back."""
    if total.kind == INT:
        return total
    both_halves = total.call("llvm.x86.avx2.pmadd.wd", vector_of(INT, 8), total.new(_SHORTS([1] * 16)))
    return both_halves + (bias + 2**16)


def _best_two(
    best: Value, second: Value, best_slot: Value, score: Value, slot: Value
) -> tuple[Value, Value, Value]:
    return best.max(score), second.max(best.min(score)), (score > best).where(slot, best_slot)

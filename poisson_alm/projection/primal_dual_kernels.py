"""CPU kernels of one primal-dual step; `stepping.plain_steps` is their plain form."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from .._kernels import helper, intrinsic, lean_finite_kernel, lean_kernel

BLOCK = 8  # rows that are stepped as one flat array, because a short loop vectorises badly
_LANES = 16


@intrinsic
def _sum_lanes(_: Any, values: Any, above: Any, out: Any, start: Any, carry: Any) -> Any:
    """`_add_running_sums` for sixteen values, in four shifts. It returns their total.

    No compiler vectorises a running sum by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, index = ir.VectorType(context.get_value_type(values.dtype), _LANES), ir.IntType(32)
        zeros = ir.Constant(vector, None)

        def address(number: int) -> Any:
            array = context.make_array(signature.args[number])(context, builder, arguments[number])
            return builder.bitcast(builder.gep(array.data, [arguments[3]]), vector.as_pointer())

        def picked(source: Any, lanes: list[int]) -> Any:
            mask = ir.Constant(ir.VectorType(index, _LANES), lanes)
            return builder.shuffle_vector(source, zeros, mask)

        sums = builder.load(address(0), align=4)
        for shift in (1, 2, 4, 8):
            # Shifting zeros in compiles to an instruction that stalls AMD's processors.
            turned = picked(sums, [(lane - shift) % _LANES for lane in range(_LANES)])
            kept = ir.Constant(vector, [float(lane >= shift) for lane in range(_LANES)])
            earlier = builder.fmul(turned, kept, flags=("contract",))
            sums = builder.fadd(sums, earlier, flags=("contract",))
        before = picked(builder.insert_element(zeros, arguments[4], index(0)), [0] * _LANES)
        result = builder.fadd(builder.fadd(sums, before), builder.load(address(1), align=4))
        builder.store(result, address(2), align=4)
        return builder.extract_element(sums, index(_LANES - 1))

    return values.dtype(values, above, out, types.intp, values.dtype), generate


@helper
def _add_running_sums(values: np.ndarray, above: np.ndarray, out: np.ndarray, count: int) -> None:
    """out = above + cumsum(values), for the first `count` of each."""
    whole, carry = count - count % _LANES, values.dtype.type(0)
    for x in range(0, whole, _LANES):
        carry += _sum_lanes(values, above, out, x, carry)
    for x in range(np.uint64(whole), np.uint64(count)):
        carry += values[x]
        out[x] = above[x] + carry


@lean_finite_kernel
def step_pixels(
    beyond: float,
    move: np.ndarray,
    extrapolated: np.ndarray,
    gradient: np.ndarray,
    pull: np.ndarray,
    step: np.ndarray,
    stiffness: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    exposure: np.ndarray,
    table: np.ndarray,
    corners: np.ndarray,
    room: np.ndarray,
) -> None:
    """In one pass: spread `corners`, step the flat planes, and tabulate the extrapolation.

    `beyond` is the relaxation less 1. Memory sets the pace, so a plane that is constant, or that
    no one reads, has the length of one block.
    """
    height, width = len(table) - 1, table.shape[1] - 1
    spread, exposed = room[0], room[1]
    spread[(BLOCK - 1) * width :] = 0
    for top in range(0, height, BLOCK):
        at, lines = top * width, min(BLOCK, height - top)
        for y in range(lines):
            above = spread[(y - 1) % BLOCK * width :]
            _add_running_sums(corners[top + y], above, spread[y * width :], width)
        d, g, t, low, high = move[at:], gradient[at:], step[at:], lower[at:], upper[at:]
        bar, p = extrapolated[at % len(extrapolated) :], pull[at % len(pull) :]
        e, c = exposure[at % len(exposure) :], stiffness[at % len(stiffness) :]
        for x in range(lines * width):
            exposed[x] = d[x] - t[x] * (g[x] + p[x] + e[x] * spread[x] + c[x] * d[x])
        for x in range(lines * width):
            new = min(max(exposed[x], low[x]), high[x])
            change = new - d[x]
            d[x], bar[x] = new + beyond * change, new + change
        for x in range(lines * width):
            exposed[x] = e[x] * bar[x]
        for y in range(lines):
            above, below = table[top + y, 1:], table[top + y + 1, 1:]
            _add_running_sums(exposed[y * width :], above, below, width)


@lean_kernel
def step_rows(
    relaxation: float,
    chosen: np.ndarray,
    awake: np.ndarray,
    weights: np.ndarray,
    laid: np.ndarray,
    sign: np.ndarray,
    keep: np.ndarray,
    step: np.ndarray,
    shift: np.ndarray,
    starts: np.ndarray | None,
    at: np.ndarray,
    table: np.ndarray,
    corners: np.ndarray,
) -> int:
    """Step each chosen row's multiplier, and add its change from `laid` to its boxes' corners.

    The rows whose multiplier is not 0 are counted, and listed in `awake`, which `chosen` may
    be a part of. `starts` is None if each row is one box.
    """
    count = 0
    for place in range(len(chosen)):  # without a branch on the multiplier, which is hard to predict
        i, total = chosen[place], 0.0
        for b in range(i, i + 1) if starts is None else range(starts[i], starts[i + 1]):
            total += (table[at[b, 3]] - table[at[b, 2]]) - (table[at[b, 1]] - table[at[b, 0]])
        moved = keep[i] * weights[i] + step[i] * total + shift[i]
        w = weights[i] + relaxation * (max(moved * sign[i], 0.0) * sign[i] - weights[i])
        weights[i], awake[np.uint64(count)] = w, i
        count += (w != 0) | (laid[i] != 0)
    changed, count = count, 0
    for place in range(changed):
        i = awake[place]
        w = weights[i]
        change = corners.dtype.type(w - laid[i])
        for b in range(i, i + 1) if starts is None else range(starts[i], starts[i + 1]):
            corners[at[b, 0]] += change
            corners[at[b, 1]] -= change
            corners[at[b, 2]] -= change
            corners[at[b, 3]] += change
        laid[i], awake[np.uint64(count)] = w, i
        count += w != 0
    return count

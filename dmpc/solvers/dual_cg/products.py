"""The pieces that the passes over rows and over variables share.

A signal or a row takes `stride` slots: the past in slot 0, the stages in 1 … steps, then padding
up to a whole number of packs. Multiplying by G is then a sum of scaled and shifted runs of
memory, whatever the graph and the subsystems' sizes, and each coefficient is read once a horizon.
"""

from typing import TYPE_CHECKING, Any

from dmpc._jit.simd import WIDTH, Pack, advance, fill, load, store
from dmpc._jit.struct import inline
from dmpc.qp.staged import EARLY, LAST

if TYPE_CHECKING:
    from dmpc.solvers.dual_cg.dual import StagedDual

TOL, LEAST_CAUTION = range(2)  # the entries of `dual.limits`
OF_CENTRE, OF_OFFSET = range(2)  # and of `dual.pitch`


@inline
def _product(out: Any, source: Any, start: Any, shift: Any, value: Any, stride: int) -> None:
    """out[t] = Σ_k value[k] · source[shift[k] + t], for k from start[0] to start[1]."""
    first, stop, t = start[0], start[1], 0
    while t + 3 * WIDTH <= stride:  # three packs at once hide the latency of the additions
        a, b, c = fill(0.0), fill(0.0), fill(0.0)
        for k in range(first, stop):
            run, scale = advance(source, shift[k] + t), value[k]
            a += scale * load(run, 0)
            b += scale * load(run, WIDTH)
            c += scale * load(run, 2 * WIDTH)
        store(out, t, a)
        store(out, t + WIDTH, b)
        store(out, t + 2 * WIDTH, c)
        t += 3 * WIDTH
    while t < stride:
        a = fill(0.0)
        for k in range(first, stop):
            a += value[k] * load(source, shift[k] + t)
        store(out, t, a)
        t += WIDTH


@inline
def row_times_z(dual: "StagedDual", row: int, out: Any) -> None:
    """out = (G z)[row]."""
    start = advance(dual.row_start, row)
    _product(out, dual.z, start, dual.row_shift, dual.value, dual.stride)


@inline
def column_times(dual: "StagedDual", variable: int, source: Any, out: Any) -> None:
    """out = (Gᵀ source)[variable]."""
    start = advance(dual.column_start, variable)
    _product(out, source, start, dual.column_shift, dual.column_value, dual.stride)


@inline
def within(dual: "StagedDual", window: int, t: int) -> Pack:
    """1 in the slots from t on that the window covers, and 0 in the others."""
    return load(dual.windows, window * dual.stride + t)


@inline
def by_stage(dual: "StagedDual", early: float, last: float, t: int) -> Pack:
    """`early` before the last stage, `last` at it, and 0 in the other slots."""
    return early * within(dual, EARLY, t) + last * within(dual, LAST, t)

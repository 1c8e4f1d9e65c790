"""Products with a matrix whose pattern repeats along a horizon, without stacking it.

A vector holds one run of `stride` entries for each signal, a stage an entry. An entry of the matrix
joins two signals at the same stage or a stage apart, so a product is a sum of scaled runs. That
vectorises along time for any graph.
"""

import numpy as np

from dmpc._jit.cores import ONE_CORE, Cores
from dmpc._jit.kernel import helper, kernel
from dmpc._jit.simd import (
    WIDTH,
    Pack,
    advance,
    fill,
    load,
    magnitude,
    one_earlier,
    one_later,
    store,
)
from dmpc._types import Array, Index

PLAIN, MAGNITUDES, SQUARES = range(3)  # which function of the entries a product uses

_NOTHING = np.zeros(0)


class StagedProduct:
    """out[target[k], t] += value[k, t] · x[source[k], t − lag[k]], summed over the entries k.

    With `transposed`, it is the product with the transpose of that with target and source swapped.
    `chosen` names the entries to use.
    """

    def __init__(
        self,
        entries: tuple[Index, Index, Index],
        chosen: Index,
        targets: int,
        stride: int,
        cores: Cores,
        transposed: bool = False,
    ) -> None:
        target, source, lag = (part[chosen] for part in entries)
        order = np.argsort(2 * target + lag, kind="stable")
        start = np.searchsorted((2 * target + lag)[order], np.arange(2 * targets + 1))
        self._pattern = start, source[order] * stride, chosen[order], stride, int(transposed)
        self._targets = int(targets)
        self._cores = cores if targets > cores.count else ONE_CORE

    def __call__(
        self,
        values: Array,
        pitch: int,
        x: Array,
        out: Array,
        function: int = PLAIN,
        base: Array = _NOTHING,
    ) -> Array:
        """Write the product, added to `base` if that is given, to `out`.

        `values` has one number an entry if `pitch` is 0, and else a run of that length and one
        spare number at the end.
        """
        if self._cores.count == 1:  # a small problem's time is mostly such calls
            _multiply(0, self._targets, *self._pattern, values, pitch, function, x, base, out)
        else:
            arguments = *self._pattern, values, pitch, function, x, base, out
            self._cores.run(_multiply, self._targets, *arguments)
        return out


@kernel
def _multiply(
    first: int,
    stop: int,
    start: Index,
    source: Index,
    entry: Index,
    stride: int,
    transposed: int,
    values: Array,
    pitch: int,
    function: int,
    x: Array,
    base: Array,
    out: Array,
) -> None:
    """A target's entries begin at start[2 · target], and those with a lag at the next `start`."""
    if pitch or function != PLAIN:
        _sum_runs(
            first,
            stop,
            start,
            source,
            entry,
            stride,
            transposed,
            values,
            pitch,
            function,
            x,
            base,
            out,
        )
    else:
        _sum_runs(
            first, stop, start, source, entry, stride, transposed, values, 0, PLAIN, x, base, out
        )


@helper
def _sum_runs(
    first: int,
    stop: int,
    start: Index,
    source: Index,
    entry: Index,
    stride: int,
    transposed: int,
    values: Array,
    pitch: int,
    function: int,
    x: Array,
    base: Array,
    out: Array,
) -> None:
    for target in range(first, stop):
        now, lagged, end = start[2 * target], start[2 * target + 1], start[2 * target + 2]
        at, done = target * stride, 0
        pending = fill(0.0)  # the lagged terms of the pack before, one of which reaches this pack
        while done < stride:
            # Three packs at once share the loads of the pattern. At a run's end they overlap.
            lap = min(stride - done - WIDTH, 2 * WIDTH)
            t0, t1, t2 = done, done + min(lap, WIDTH), done + lap
            if transposed:
                t0, t1, t2 = stride - WIDTH - t0, stride - WIDTH - t1, stride - WIDTH - t2
            a = b = c = fill(0.0)
            for k in range(np.uint64(lagged), np.uint64(end)):
                run, late = advance(x, source[k]), 1 - transposed
                a += _value(values, entry[k], pitch, t0 + late, function) * load(run, t0)
                b += _value(values, entry[k], pitch, t1 + late, function) * load(run, t1)
                c += _value(values, entry[k], pitch, t2 + late, function) * load(run, t2)
            if transposed:
                a, b, c, pending = one_later(a, pending), one_later(b, a), one_later(c, b), c
            else:
                a, b, c, pending = one_earlier(pending, a), one_earlier(a, b), one_earlier(b, c), c
            for k in range(np.uint64(now), np.uint64(lagged)):
                run = advance(x, source[k])
                a += _value(values, entry[k], pitch, t0, function) * load(run, t0)
                b += _value(values, entry[k], pitch, t1, function) * load(run, t1)
                c += _value(values, entry[k], pitch, t2, function) * load(run, t2)
            if len(base):
                a, b, c = a + load(base, at + t0), b + load(base, at + t1), c + load(base, at + t2)
            store(out, at + t2, c)  # in this order, so that the right one of an overlap stays
            store(out, at + t1, b)
            store(out, at + t0, a)
            done += 3 * WIDTH


@helper
def _value(values: Array, entry: int, pitch: int, t: int, function: int) -> Pack:
    value = load(values, entry * pitch + t) if pitch else fill(values[np.uint64(entry)])
    return (
        value
        if function == PLAIN
        else magnitude(value)
        if function == MAGNITUDES
        else value * value
    )

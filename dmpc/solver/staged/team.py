"""Threads that run one loop on their own shares, and meet at a spinning barrier."""

import ctypes
import sys
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dmpc.solver.staged.bundle import inline
from dmpc.solver.staged.simd import advance

if TYPE_CHECKING:
    from dmpc.solver.staged.dual import StagedDual

SUMS, TALLY = 3, 8  # a thread's tally: three sums, then five maxima
SEAT = 32  # floats of shared memory a thread: two tallies used in turn, and its arrival count
_ARRIVALS = 2 * TALLY
_GONE = float("inf")  # the arrival count of a thread that has left
_SPINS = 300  # polls before a waiting thread offers its core to others


@cache
def yield_address() -> int:
    """The system's function that gives up the rest of a time slice."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@intrinsic
def _publish(_: Any, pointer: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store_atomic(args[1], args[0], "release", 8)

    return types.void(pointer, types.float64), emit


@intrinsic
def _observe(_: Any, pointer: Any) -> Any:
    return types.float64(pointer), lambda c, builder, s, a: builder.load_atomic(a[0], "acquire", 8)


@intrinsic
def _call(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.IntType(32), []).as_pointer()
        builder.call(builder.inttoptr(args[0], kind), [])

    return types.void(address), emit


@inline
def meet(dual: "StagedDual", combine: bool) -> None:
    """Wait for the other threads and, if asked, combine all tallies into each thread's own."""
    tally, mine = dual.tally, advance(dual.seats, dual.thread * SEAT)
    arrivals = mine[_ARRIVALS] + 1
    turn = int(arrivals) % 2 * TALLY
    for k in range(TALLY):
        mine[turn + k] = tally[k]
    _publish(advance(mine, _ARRIVALS), arrivals)
    for thread in range(dual.threads):
        seat, spins = advance(dual.seats, thread * SEAT), 0
        while _observe(advance(seat, _ARRIVALS)) < arrivals:
            spins += 1
            if spins > _SPINS:
                _call(dual.yield_address)
        for k in range(TALLY if combine else 0):
            value = seat[turn + k]
            if thread == 0:
                tally[k] = value
            else:
                tally[k] = tally[k] + value if k < SUMS else max(tally[k], value)


def together(duals: Sequence["StagedDual"], work: Callable[["StagedDual"], int]) -> int:
    """Run `work` on every share, the first in this thread, and return the first's result.

    Threads last for one call, so an idle controller holds none and survives a fork.
    """
    seats = duals[0].seats.reshape(-1, SEAT)
    seats[:, _ARRIVALS] = 0
    helpers = [threading.Thread(target=work, args=(dual,), daemon=True) for dual in duals[1:]]
    try:
        for helper in helpers:
            helper.start()
        return work(duals[0])
    except BaseException:  # such as Ctrl-C before this thread joined in: nobody may wait for it
        seats[0, :_ARRIVALS] = float("nan")
        for seat, thread in zip(seats, [None, *helpers], strict=True):
            if thread is None or thread.ident is None:
                seat[_ARRIVALS] = _GONE
        raise
    finally:
        for helper in helpers:
            if helper.ident is not None:
                helper.join()

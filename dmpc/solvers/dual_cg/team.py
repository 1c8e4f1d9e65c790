"""Threads that run one loop on their own shares, and meet at a spinning barrier."""

import ctypes
import math
import os
import sys
import threading
import weakref
from collections.abc import Sequence
from functools import cache
from queue import SimpleQueue
from time import perf_counter
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dmpc._jit.simd import advance
from dmpc._jit.struct import follower, inline
from dmpc.solvers.dual_cg.loop import COUNT

if TYPE_CHECKING:
    from dmpc.solvers.dual_cg.dual import StagedDual

Job = tuple[int, int] | None  # the arguments of `run`, or the end

SUMS, TALLY = 3, 8  # a thread's tally: three sums, then five maxima
SEAT = 32  # floats of shared memory a thread: two tallies used in turn, and its arrival count
_ARRIVALS = 2 * TALLY
_TOO_SLOW = 1.25  # the team's time over one thread's, from which the helpers get a pause
_LONGEST_PAUSE = 64  # runs
_SPINS = 10_000  # polls before a waiting thread offers its core
_LINGER = 1_000  # offers of its core before a helper sleeps, which take under a millisecond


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
    if dual.followers[0]:  # this thread does every share's work
        for k in range(dual.followers[0] if combine else 0):
            _merge(tally, follower(dual, k).tally)
        return
    arrivals = mine[_ARRIVALS] + 1
    turn = TALLY if arrivals % 2 == 1 else 0
    for k in range(TALLY):
        mine[turn + k] = tally[k]
    _publish(advance(mine, _ARRIVALS), arrivals)
    for thread in range(dual.threads):
        seat, spins = advance(dual.seats, thread * SEAT), 0
        while _observe(advance(seat, _ARRIVALS)) < arrivals:
            spins += 1
            if spins > _SPINS:
                _call(dual.yield_address)
        if combine and thread == 0:
            for k in range(TALLY):
                tally[k] = seat[turn + k]
        elif combine:
            _merge(tally, advance(seat, turn))


@inline
def linger(dual: "StagedDual") -> None:
    """Keep a helper awake for a moment, or until the first thread begins the next run.

    In a simulation that run is about to come, and waking a core costs as much as many iterations.
    """
    arrivals = dual.seats[dual.thread * SEAT + _ARRIVALS]
    for _ in range(_LINGER):
        if _observe(advance(dual.seats, _ARRIVALS)) != arrivals:
            break
        _call(dual.yield_address)


@inline
def _merge(tally: Any, other: Any) -> None:
    for k in range(TALLY):
        tally[k] = tally[k] + other[k] if k < SUMS else max(tally[k], other[k])


class Team:
    """Runs the loop on every share: the first in the caller's thread, the others in helpers.

    Helpers sleep when idle, end with the team, and are started again after a fork. While
    other work holds the cores, waiting for helpers is slower than doing without, so the caller's
    thread then takes all shares in turn. The result is the same to the last bit.
    """

    def __init__(self, duals: Sequence["StagedDual"]) -> None:
        self._duals = duals
        self._seats = duals[0].seats.reshape(-1, SEAT)
        self._helpers: list[tuple[threading.Thread, SimpleQueue[Job]]] = []
        self._process: int | None = None
        weakref.finalize(self, _dismiss, self._helpers)
        duals[0].followers[1:] = [dual.address for dual in duals[1:]]
        self._alone_pace = self._pace = 0.0  # recent seconds an iteration, alone and as run
        self._pause, self._next_pause = 0, 1.0

    def run(self, start: int, until: int) -> int:
        memory, alone = self._duals[0].memory, self._pause > 0
        count, begun = memory[COUNT], perf_counter()
        code = self._alone(start, until) if alone else self._together(start, until)
        if memory[COUNT] > count:
            self._review(alone, (perf_counter() - begun) / (memory[COUNT] - count + 2))
        return code

    def _review(self, alone: bool, pace: float) -> None:
        """Pause the helpers while they do harm, for longer each time. One slow run is forgiven."""
        if alone:
            self._alone_pace = self._pace = pace
            self._pause -= 1
            return
        self._pace += (pace - self._pace) / 4
        if self._pace > _TOO_SLOW * self._alone_pace:
            self._pause = int(self._next_pause)
            self._next_pause = min(4 * self._next_pause, _LONGEST_PAUSE)
        else:
            self._next_pause = max(0.9 * self._next_pause, 1.0)

    def _alone(self, start: int, until: int) -> int:
        self.settle()
        self._duals[0].followers[0] = len(self._duals) - 1
        return self._duals[0].run_compiled(start, until)

    def _together(self, start: int, until: int) -> int:
        first = self._duals[0]
        first.followers[0] = 0
        try:
            if self._process != os.getpid():
                self._hire()
            for dual, (_, jobs) in zip(self._duals[1:], self._helpers, strict=True):
                dual.memory[:], dual.kept[:] = first.memory, first.kept
                jobs.put((start, until))
            return first.run_compiled(start, until)
        except BaseException:  # such as Ctrl-C before this thread joined in: nobody may wait for it
            self._process = None
            self._seats[:, :_ARRIVALS], self._seats[:, _ARRIVALS] = math.nan, math.inf
            raise

    def settle(self) -> None:
        """Send off any helper that an interrupt has left running."""
        if self._process is None:
            self._send_off()

    def _send_off(self) -> None:
        _dismiss(self._helpers)
        for thread, _ in self._helpers:
            while thread.is_alive():
                self._seats[:, _ARRIVALS] = math.inf
                thread.join(0.001)
        self._helpers.clear()

    def _hire(self) -> None:
        self._send_off()
        self._seats[:] = 0
        for dual in self._duals[1:]:
            jobs: SimpleQueue[Job] = SimpleQueue()
            thread = threading.Thread(target=_serve, args=(dual, jobs), name="dmpc", daemon=True)
            self._helpers.append((thread, jobs))
            thread.start()
        self._process = os.getpid()


def _serve(dual: "StagedDual", jobs: SimpleQueue[Job]) -> None:
    while job := jobs.get():
        dual.run_compiled(*job)


def _dismiss(helpers: list[tuple[threading.Thread, SimpleQueue[Job]]]) -> None:
    for _, jobs in helpers:
        jobs.put(None)

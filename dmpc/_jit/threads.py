"""A thread pool that runs one kernel on all threads, with a spinning barrier and an all-reduce.

It is MPI's model within a process: each thread has a `Worker` of its own, and all take the same
path through the kernel.
"""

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
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dmpc._jit.kernel import aligned, helper
from dmpc._jit.simd import advance
from dmpc._jit.struct import Floats, Ints, Kernel, Struct, assign, method, read_constant

_SUMS, _RESULTS = 3, 8  # three sums and five maxima fill one cache line
# A thread's mailbox: its results at odd and at even barriers, and its count of barriers.
_COUNT, _MAILBOX = 2 * _RESULTS, 4 * _RESULTS
_SPINS = 10_000  # polls before a waiting thread yields its core
_IDLE_YIELDS = 1_000  # before an idle thread sleeps; they take under a millisecond
_TOO_SLOW = 1.25  # parallel over serial time, from which a slowdown is more than noise
_SMOOTHING = 0.25  # the weight of a run in the recent time, so that one slow run is forgiven
# The serial runs after which the threads are tried again grow fast, to a limit, and shrink slowly.
_BACK_OFF, _LONGEST_PAUSE, _RECOVERY = 4, 64, 0.9


@intrinsic
def _store_release(_: Any, pointer: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store_atomic(args[1], args[0], "release", 8)

    return types.void(pointer, types.float64), emit


@intrinsic
def _load_acquire(_: Any, pointer: Any) -> Any:
    return types.float64(pointer), lambda c, builder, s, a: builder.load_atomic(a[0], "acquire", 8)


@intrinsic
def _call(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.IntType(32), []).as_pointer()
        builder.call(builder.inttoptr(args[0], kind), [])

    return types.void(address), emit


@intrinsic
def _same_type(_: Any, struct: Any, address: Any) -> Any:
    return struct(struct, address), lambda c, builder, s, a: builder.inttoptr(a[1], a[0].type)


@cache
def _yield_address() -> int:
    """The system's function that gives up the rest of a time slice."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


@helper
def _accumulate(results: Any, other: Any) -> None:
    for k in range(_RESULTS):
        results[k] = results[k] + other[k] if k < _SUMS else max(results[k], other[k])


class Worker(Struct):
    """One thread's struct. The pool's kernel begins with `barrier` and ends with `finish`."""

    thread: int
    threads: int
    sums: Floats  # three, which `all_reduce` adds over the threads
    maxima: Floats  # five, which it maximises
    mailboxes: Floats
    yield_address: int
    absent: Ints  # a count, then the addresses of the workers whose parts this one does too

    def __init__(self, **values: Any) -> None:
        sums, maxima = np.split(aligned(_RESULTS), [_SUMS])
        super().__init__(thread=0, threads=1, sums=sums, maxima=maxima, absent=[0], **values)

    @property
    def progress(self) -> int:
        """A count of the work done, by which the pool compares runs of different length."""
        raise NotImplementedError

    def catch_up(self, first: Any) -> None:
        """Copy from the first worker whatever all threads hold alike between two runs."""

    @method
    def barrier(self) -> None:
        """Wait for the other threads."""
        self.synchronise(False)

    @method
    def all_reduce(self) -> None:
        """Combine `sums` and `maxima` over the threads, in the same order on each."""
        self.synchronise(True)

    @method
    def synchronise(self, combine: bool) -> None:
        results = self.sums
        if self.absent[0] == self.threads - 1:
            for k in range(self.absent[0] if combine else 0):
                _accumulate(results, _same_type(self, self.absent[1 + k]).sums)
            return
        own = advance(self.mailboxes, self.thread * _MAILBOX)
        count = own[_COUNT] + 1
        half = _RESULTS if count % 2 == 1 else 0
        for k in range(_RESULTS):
            own[half + k] = results[k]
        _store_release(advance(own, _COUNT), count)
        for thread in range(self.threads):
            mailbox, spins = advance(self.mailboxes, thread * _MAILBOX), 0
            while _load_acquire(advance(mailbox, _COUNT)) < count:
                spins += 1
                if spins > _SPINS:
                    _call(self.yield_address)
            if combine and thread == 0:
                for k in range(_RESULTS):
                    results[k] = mailbox[half + k]
            elif combine:
                _accumulate(results, advance(mailbox, half))

    @method
    def finish(self) -> None:
        """Wait until nobody writes, and keep the pool's threads awake for a run that may follow.

        In a simulation that run is about to come, and waking a core takes as long as a short run.
        """
        self.barrier()
        for _ in range(_IDLE_YIELDS if self.thread else 0):
            count = self.mailboxes[self.thread * _MAILBOX + _COUNT]
            if _load_acquire(advance(self.mailboxes, _COUNT)) != count:
                break
            _call(self.yield_address)


class Parallel(Kernel):
    """A kernel that does one worker's part. A call from a kernel also does the absent ones'."""

    def emit_call(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        nothing, worker = super().emit_call(context, builder, signature, arguments), arguments[0]
        address = read_constant(builder, signature.args[0], worker, "absent")
        absent = builder.inttoptr(address, worker.type)
        with cgutils.for_range(builder, builder.load(absent)) as loop:
            entry = builder.gep(absent, [builder.add(loop.index, loop.index.type(1))])
            other = builder.inttoptr(builder.load(entry), worker.type)
            super().emit_call(context, builder, signature, [other, *arguments[1:]])
        return nothing


Jobs = SimpleQueue[tuple[Any, ...] | None]  # a kernel's arguments, or the end


class ThreadPool:
    """Runs a kernel on every worker: on the first in the caller's thread.

    The other threads sleep when idle, end with the pool, and are started again after a fork. While
    other programs hold the cores, waiting for a thread is slower than doing without, so the
    caller's thread then does all the parts. The result is the same to the last bit.
    """

    def __init__(self, kernel: Kernel, workers: Sequence[Worker]) -> None:
        self._kernel, self._workers = kernel, workers
        self._mailboxes = aligned(len(workers) * _MAILBOX).reshape(-1, _MAILBOX)
        for thread, worker in enumerate(workers):
            assign([worker], thread=thread, threads=len(workers), mailboxes=self._mailboxes)
        assign(workers, yield_address=_yield_address())
        assign(workers[:1], absent=[0, *(worker.address for worker in workers[1:])])
        self._threads: list[tuple[threading.Thread, Jobs]] = []
        self._process: int | None = None  # in which the threads are known to be sound
        weakref.finalize(self, _dismiss, self._threads)
        self._serial_time = self._recent_time = 0.0  # seconds for a unit of progress
        self._pause, self._next_pause = 0, 1.0

    def run(self, *arguments: float) -> Any:
        """The first worker's result, by whichever way has lately been quicker."""
        first, serial = self._workers[0], self._pause > 0
        before, begun = first.progress, perf_counter()
        result = self.run_serially(*arguments) if serial else self.run_in_parallel(*arguments)
        if (done := first.progress - before) > 0:
            self._adapt(serial, (perf_counter() - begun) / (done + 2))  # a run has fixed costs
        return result

    def _adapt(self, serial: bool, seconds: float) -> None:
        """Exponential back-off from threads that do harm."""
        if serial:
            self._serial_time = self._recent_time = seconds
            self._pause -= 1
            return
        self._recent_time += _SMOOTHING * (seconds - self._recent_time)
        if self._recent_time > _TOO_SLOW * self._serial_time:
            self._pause = int(self._next_pause)
            self._next_pause = min(_BACK_OFF * self._next_pause, _LONGEST_PAUSE)
        else:
            self._next_pause = max(_RECOVERY * self._next_pause, 1.0)

    def run_serially(self, *arguments: float) -> Any:
        self.settle()
        self._workers[0].absent[0] = len(self._workers) - 1
        return self._kernel(self._workers[0], *arguments)

    def run_in_parallel(self, *arguments: float) -> Any:
        first = self._workers[0]
        first.absent[0] = 0
        try:
            if self._process != os.getpid():
                self._start()
            for worker, (_, jobs) in zip(self._workers[1:], self._threads, strict=True):
                worker.catch_up(first)
                jobs.put(arguments)
            return self._kernel(first, *arguments)
        except BaseException:  # such as Ctrl-C before this thread joined in: nobody may wait for it
            self._process = None
            self._mailboxes[:, :_COUNT], self._mailboxes[:, _COUNT] = math.nan, math.inf
            raise

    def settle(self) -> None:
        """End any thread that an interrupt has left running."""
        if self._process is None:
            self._stop()

    def _stop(self) -> None:
        _dismiss(self._threads)
        for thread, _ in self._threads:
            while thread.is_alive():
                self._mailboxes[:, _COUNT] = math.inf
                thread.join(0.001)
        self._threads.clear()

    def _start(self) -> None:
        self._stop()
        self._mailboxes[:] = 0
        for worker in self._workers[1:]:
            jobs: Jobs = SimpleQueue()
            given = self._kernel, worker, jobs
            thread = threading.Thread(target=_serve, args=given, name="dmpc", daemon=True)
            self._threads.append((thread, jobs))
            thread.start()
        self._process = os.getpid()


def _serve(kernel: Kernel, worker: Worker, jobs: Jobs) -> None:
    while (arguments := jobs.get()) is not None:
        kernel(worker, *arguments)


def _dismiss(threads: list[tuple[threading.Thread, Jobs]]) -> None:
    for _, jobs in threads:
        jobs.put(None)

"""Structs and the thread pool, on a kernel that has nothing to do with the solvers."""

import gc
import os
import sys
import threading
import time
import traceback

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dmpc._jit.struct import Counter, Floats, Kernel, Struct, Table, assign, method
from dmpc._jit.threads import Parallel, ThreadPool, Worker


class Part(Worker):
    x: Floats
    first: int
    stop: int
    rounds: Counter


def divide(part: Part, divisor: float) -> None:
    part.sums[0] = 0.0
    for k in range(part.first, part.stop):
        part.x[k] = (part.x[k] + k) / divisor
        part.sums[0] += part.x[k]
    part.maxima[0] = part.x[part.first]


class Normaliser(Part):
    """Each round divides by what all threads found in the round before."""

    divide = Parallel(divide)

    def run(self: "Normaliser", rounds: int) -> float:
        self.barrier()
        divisor = 1.0
        for _ in range(rounds):
            self.divide(divisor)
            self.all_reduce()
            divisor = self.sums[0] / self.maxima[0]
            self.rounds += 1
        self.finish()
        return divisor

    run_compiled = Kernel(run)

    @property
    def progress(self):
        return self.rounds


def make_pool(threads):
    x = np.ones(4 * threads)
    parts = [Normaliser(x=x, first=4 * k, stop=4 * k + 4) for k in range(threads)]
    return ThreadPool(Normaliser.run_compiled, parts), parts, x


def by_numpy(size, rounds):
    x, divisor = np.ones(size), 1.0
    for _ in range(rounds):
        x = (x + np.arange(size)) / divisor
        divisor = x.sum() / x[::4].max()
    return x


@pytest.mark.parametrize("threads", [2, 3])
def test_threads_do_the_work_and_one_alone_gets_the_same_bits(threads):
    (parallel, workers, x), (serial, idle, y) = make_pool(threads), make_pool(threads)
    assert parallel.run_in_parallel(20) == serial.run_serially(20)
    assert [part.rounds for part in workers] == [20] * threads
    assert [part.rounds for part in idle] == [20] + [0] * (threads - 1)
    assert_array_equal(x, y)
    assert_allclose(x, by_numpy(len(x), 20), rtol=1e-12)


def eventually(condition):
    return any(condition() or time.sleep(0.01) for _ in range(3000))


def test_threads_sleep_after_a_run_and_end_with_the_pool():
    before, (pool, _, _) = set(threading.enumerate()), make_pool(2)
    pool.run(3)
    (thread,) = set(threading.enumerate()) - before

    def asleep():
        return "jobs.get()" in traceback.extract_stack(sys._current_frames()[thread.ident])[-1].line

    assert eventually(asleep)
    del pool
    gc.collect()
    assert eventually(lambda: not thread.is_alive())


def test_an_interrupt_leaves_no_thread_waiting(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    pool, _, x = make_pool(2)
    pool.run_in_parallel(1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pool, "_kernel", interrupt)  # the other thread has the real one
        pool.run_in_parallel(5)
    pool.settle()
    x[:] = 1
    pool.run_in_parallel(5)
    assert_allclose(x, by_numpy(8, 5), rtol=1e-12)


def test_threads_start_again_in_another_process(monkeypatch):
    pool, _, x = make_pool(2)
    pool.run_in_parallel(0)
    before, process = set(threading.enumerate()), os.getpid()
    monkeypatch.setattr(os, "getpid", lambda: process + 1)
    pool.run_in_parallel(5)
    assert len(set(threading.enumerate()) - before) == 1
    assert_allclose(x, by_numpy(8, 5), rtol=1e-12)


@pytest.mark.parametrize(("parallel_time", "least", "most"), [(3.0, 180, 199), (0.6, 1, 1)])
def test_the_pool_goes_the_quicker_way(monkeypatch, parallel_time, least, most):
    (pool, parts, _), clock, serial = make_pool(2), [0.0], []

    def run(seconds):
        clock[0] += seconds
        parts[0].rounds += 1
        serial.append(seconds == 1)

    monkeypatch.setattr("dmpc._jit.threads.perf_counter", lambda: clock[0])
    pool.run_serially, pool.run_in_parallel = lambda: run(1), lambda: run(parallel_time)
    for _ in range(200):
        pool.run()
    assert least <= sum(serial) <= most


class Total(Struct):
    x: float  # another struct has an array of this name

    @method
    def divide(self, divisor):  # and a kernel of this one
        self.x /= divisor


class Mean(Struct):
    values: Table
    total: Total

    def of_line(self: "Mean", line: int) -> float:
        data, columns = self.values
        for k in range(columns):
            self.total.x += data[line * columns + k]
        self.total.divide(columns)
        return self.total.x

    of_line_compiled = Kernel(of_line)


def test_unrelated_structs_nest_and_share_names():
    mean = Mean(values=[[1, 2, 3], [4, 6, 8]], total=Total())
    assert mean.of_line_compiled(1) == mean.total.x == 6
    values = np.array([[1.0, 2.0]])
    values.flags.writeable = False
    assign([mean], values=values)
    mean.total.x = 1
    assert mean.of_line_compiled(0) == 2
    mean.total.divide(4)
    assert mean.total.x == 0.5

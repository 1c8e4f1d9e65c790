"""Every call that the library makes to MPI, on a chain with three masses a rank."""

from collections import Counter
from itertools import groupby

import numpy as np
from mpi4py import MPI

import plants
from tests.mpi.shares import WORLD, Spread

HORIZON = 7
NET = plants.mass_chain(3 * WORLD.size)
RANK_OF = {name: k // 3 for k, name in enumerate(NET.names)}
NEIGHBOURS = {WORLD.rank - 1, WORLD.rank + 1} & set(range(WORLD.size))
calls = []


class Recording(MPI.Intracomm):
    """Its duplicates record too, because mpi4py gives them the same class."""

    def __getattribute__(self, name):
        method = super().__getattribute__(name)

        def recorded(*arguments):
            calls.append((name, arguments))
            return method(*arguments)

        return recorded if callable(method) and not name.startswith(("_", "Get", "Set")) else method


def record(comm, rank_of, **options):
    """The plan of one solve, and its calls by name."""
    spread = Spread(NET, HORIZON, rank_of, comm, **options)
    calls.clear()
    plan = spread.call("solve", plants.start(NET))
    made = {name: [a for n, a in calls if n == name] for name, _ in calls}
    sends, gathers = made["Isend"], made.get("Iallgatherv", [])
    assert set(made) <= {"Isend", "Irecv", "Iallreduce", "Iallgatherv"}
    assert len(gathers) == (rank_of is None), "only a whole plan is ever gathered"
    assert all(type(buffer) is np.ndarray and buffer.dtype.kind in "fi" for buffer, *_ in sends)
    assert plan.messages == len(sends)
    assert plan.bytes == sum(buffer.nbytes for buffer, *_ in sends)
    assert plan.reductions == len(made["Iallreduce"]) + len(gathers)
    assert plan.rounds == [name for name, _ in groupby(name for name, _ in calls)].count("Isend")
    return plan, made


def only_neighbours(comm):
    for method in ("auto", "newton", "dg", "dg-central"):
        _, made = record(comm, RANK_OF, method=method, max_iter=50)
        assert {peer for _, peer, _ in made["Isend"] + made["Irecv"]} == NEIGHBOURS
        if method != "newton":
            # One mass's input and state over the horizon, and a few numbers in each sum.
            assert max(buffer.size for buffer, *_ in made["Isend"]) <= 3 * (HORIZON + 1)
            assert max(values.size for _, values, _ in made["Iallreduce"]) <= 8 * WORLD.size
    _, made = record(comm, None)
    peers = WORLD.allgather({peer for _, peer, _ in made["Isend"]})
    assert sorted(map(len, peers)) == [1, 1] + [2] * (WORLD.size - 2), "the ranks form a chain"


def dg_sums_only_to_stop(comm):
    short, same, long = (record(comm, RANK_OF, method="dg", max_iter=k)[0] for k in (26, 49, 74))
    assert same.rounds - short.rounds == 2 * (49 - 26)
    assert same.reductions == short.reductions
    assert 0 < long.reductions - same.reductions <= 4


if __name__ == "__main__":
    recording = Recording(WORLD.Dup())
    for _ in range(3):
        Spread(NET, HORIZON, RANK_OF, recording)
    used = Counter(name for name, _ in calls)
    assert used["Idup"] == 2, "controllers share their duplicates"
    assert not any(name[0].islower() for name in used), "mpi4py's lower-case methods pickle"
    only_neighbours(recording)
    dg_sums_only_to_stop(recording)
    print("counted")

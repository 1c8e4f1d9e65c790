"""Two ranks against one on a mass grid or a fleet, a rank's memory, and estimates for slower links.

Every figure comes from fresh processes with one thread each. A fleet's cars all meet in one meter,
so each rank describes the whole fleet.
"""

import argparse
import gc
import json
import math
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import psutil

import dmpc
import plants
from benchmarks import loops
from benchmarks.report import table

LATENCIES = 1e-4, 1e-3, 1e-2
BANDWIDTH = 1e9 / 8  # bytes a second
MILLION = 1_000_000
SIZES = {"mass_grid": 10_000, "ev_fleet": 5_000}


def describe_strip(path, size, rank, ranks):
    """Save what one rank describes of the grid: a strip of it, and the couplings into that."""
    net = plants.mass_grid(size)
    own = net.names[rank * size // ranks : (rank + 1) * size // ranks]
    couplings = [(s, t, c.A) for t in own for s, c in net._incoming[t].items()]
    sources, targets, springs = zip(*couplings, strict=True)
    A, B = ([net[name][key] for name in own] for key in "AB")
    np.savez(path, names=own, A=A, B=B, sources=sources, targets=targets, springs=springs)


def load_strip(path):
    """The network of a rank that never sees the others' models."""
    saved, net = dict(np.load(path)), dmpc.Network(plants.masses.PERIOD)
    for name, A, B in zip(saved["names"].tolist(), saved["A"], saved["B"], strict=True):
        net.add(name, A, B, u_min=-0.5, u_max=0.5, x_min=-4, x_max=4)
    sources, targets = saved["sources"].tolist(), saved["targets"].tolist()
    for name in sorted(set(sources) - set(net.names)):
        net.add_neighbor(name, n_x=2, n_u=1)
    for source, target, spring in zip(sources, targets, saved["springs"], strict=True):
        net.couple(source=source, target=target, A=spring)
    return net


def resident():
    gc.collect()
    return psutil.Process().memory_info().rss


def work(folder, mode):
    """One rank replays the loop. The first prints the worst figures of all ranks."""
    from mpi4py.MPI import COMM_WORLD as world

    options = {"threads": 1, "comm": world if world.size > 1 else None, "timeout": 600}
    plant, size, loop = pickle.loads((folder / "loop.pickle").read_bytes())
    loops.usual(plant, 16, 1, **options)  # loads the kernels
    local, n_x = mode == "local", len(loop.states[0]) // size
    first, stop = ((world.rank + k) * size // world.size if local else k * size for k in (0, 1))
    before = resident()
    strip = folder / f"{world.rank}-of-{world.size}.npz"
    net = load_strip(strip) if local else loops.network(plant, size)
    mpc = dmpc.MPC(net, loop.horizon, local=local, **options)
    rows = []
    for k, expected in enumerate(loop.previous[1:]):
        x, _, schedules = loop.at(k)
        world.Barrier()
        started = perf_counter()
        u = mpc.step(x[n_x * first : n_x * stop], **schedules)
        seconds, plan = perf_counter() - started, mpc.plan
        if abs((u - expected[first:stop]) / loop.span[first:stop]).max() > 2e-4:
            raise RuntimeError("the ranks' input differs from that of one process")
        rows.append([seconds, plan.iterations, plan.rounds, plan.reductions, plan.bytes])
    worst = np.max(world.allgather(rows), axis=0).mean(axis=0)
    figures = dict(zip(("seconds", "iterations", "rounds", "sums", "bytes"), worst, strict=True))
    figures["memory"] = max(world.allgather(resident() - before))
    if world.rank == 0:
        print(json.dumps(figures))


def measure(folder, ranks, mode):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [
        mpiexec,
        "-n",
        str(ranks),
        "-bind-to",
        "core",
        sys.executable,
        "-m",
        "mpi4py",
        "-m",
        __spec__.name,
    ]
    done = subprocess.run(
        [*command, "--work", folder, mode],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        timeout=1800,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def prepare(folder, plant, size, steps):
    loop = loops.usual(plant, size, steps + 1)[1]
    (folder / "loop.pickle").write_bytes(pickle.dumps((plant, size, loop)))
    for ranks in (2, 4) if plant == "mass_grid" else ():
        for rank in range(ranks):
            describe_strip(folder / f"{rank}-of-{ranks}.npz", size, rank, ranks)


def estimate(figures, size, subsystems, ranks, latency):
    """Seconds a step with `local=True`, from the figures of two ranks that share `size` masses.

    Work follows the size of a part. A square part has four borders where a half has one, a sum
    takes log2(ranks) latencies, and the number of iterations is taken not to grow.
    """
    part = subsystems / ranks
    border = 1 if ranks == 2 else 4 * math.sqrt(part / size)
    waits = figures["rounds"] + figures["sums"] * math.ceil(math.log2(ranks))
    work = figures["seconds"] * part / (size / 2)
    return work + waits * latency + border * figures["bytes"] / BANDWIDTH


def report(found, size):
    alone, pair = found[1, "whole"], found.get((2, "local"))
    heads = "Ranks", "Network", "Mean step, ms", "Speed-up", "Iterations", "Rounds"
    rows = [
        [
            *(str(ranks), mode, f"{1e3 * f['seconds']:.1f}"),
            f"{alone['seconds'] / f['seconds']:.2f}×",
            *(f"{f[key]:.1f}" for key in ("iterations", "rounds", "sums")),
            f"{f['bytes'] / 1e3:,.0f}",
        ]
        for (ranks, mode), f in found.items()
        if ranks <= 2
    ]
    table((*heads, "Global operations", "kB sent by a rank"), rows)
    if pair is None:
        return
    rows = [
        [
            *(str(ranks), mode, f"{size // ranks:,}", f"{f['memory'] / 1e6:.0f}"),
            f"{f['memory'] / (size / ranks) / 1e3:.1f}",
        ]
        for (ranks, mode), f in found.items()
    ]
    table(("Ranks", "Network", "Masses a rank", "A rank's MB", "kB for each of its masses"), rows)
    rows = [
        [f"{masses:,}", f"{ranks:,}"]
        + [f"{1e3 * estimate(pair, size, masses, ranks, wait):,.0f}" for wait in LATENCIES]
        for masses, ranks in ((size, 2), (MILLION, 16), (MILLION, 256))
    ]
    table(("Masses", "Ranks", *(f"Estimated ms at {1e3 * t:g} ms" for t in LATENCIES)), rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plant", choices=SIZES, default="mass_grid")
    parser.add_argument("--size", type=int, help="10,000 masses or 5,000 cars by default")
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--repeats", type=int, default=3, help="the fastest run counts")
    parser.add_argument("--work", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        return work(Path(options.work[0]), options.work[1])
    size, strips = options.size or SIZES[options.plant], options.plant == "mass_grid"
    with tempfile.TemporaryDirectory() as folder:
        prepare(Path(folder), options.plant, size, options.steps)
        timed = [(1, "whole"), (2, "whole")] + [(2, "local")] * strips
        rounds = [[measure(folder, *case) for case in timed] for _ in range(options.repeats)]
        fastest = (min(runs, key=lambda f: f["seconds"]) for runs in zip(*rounds, strict=True))
        found = dict(zip(timed, fastest, strict=True))
        if strips:
            found[4, "local"] = measure(folder, 4, "local")
    return report(found, size)


if __name__ == "__main__":
    main()

"""The seven closed loops in this checkout and in a git revision, side by side.

Each version runs in a process of its own and replays the same states. They take turns, round by
round, so that a busy machine slows both alike. The exit status is 1 if a loop has lost over 5%.
"""

import argparse
import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from time import perf_counter, thread_time

import numpy as np

import dmpc
import plants

ROOT = Path(__file__).parents[1]
RELEASE = "ffe3247"
HORIZON = 20
ALLOWED = 1.05
LOOPS = [  # with the input noise, as a part of the limit
    ("mass_chain", 4, 0.1),
    ("mass_chain", 36, 0.1),
    ("mass_chain", 256, 0.1),
    ("mass_grid", 256, 0.1),
    ("power_grid", 256, 0.1),
    ("platoon", 64, 0.0),
    ("mixed_network", 256, 0.1),
]


def serve():
    """Replay each loop that arrives on standard input, with the dmpc that is first on the path."""
    controllers = {}
    while job := pickle.load(sys.stdin.buffer):
        plant, size, threads, states = job
        clock = thread_time if threads == 1 else perf_counter  # other programs' time is left out
        if (plant, size) not in controllers:
            net = getattr(plants, plant)(size)
            controllers = {(plant, size): dmpc.MPC(net, HORIZON, threads=threads)}
        mpc, seconds, iterations = controllers[plant, size], [], 0
        mpc.reset()
        for x in states:
            started = clock()
            mpc.step(x)
            seconds.append(clock() - started)
            iterations += mpc.plan.iterations
        pickle.dump((seconds, iterations / len(states)), sys.stdout.buffer)
        sys.stdout.buffer.flush()


def start(tree):
    return subprocess.Popen(
        [sys.executable, __file__, "--serve"],
        env=os.environ | {"PYTHONPATH": str(tree)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )


def ask(process, job):
    pickle.dump(job, process.stdin)
    process.stdin.flush()
    return job and pickle.load(process.stdout)


def unpack(revision, folder):
    """The revision's files. An existing folder is kept, with the kernels compiled in it."""
    if not (folder / "dmpc").exists():
        archive = subprocess.run(
            ["git", "archive", revision], cwd=ROOT, stdout=subprocess.PIPE, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder


def compare(processes, job, seconds):
    """Each version's mean step, taking every step at its quickest, and its iterations a step."""
    rounds, deadline = [], perf_counter() + seconds
    while len(rounds) < 3 or perf_counter() < deadline:
        order = slice(None, None, -1 if len(rounds) % 2 else 1)
        rounds.append([ask(process, job) for process in processes[order]][order])
    times = np.array([[steps for steps, _ in both] for both in rounds])
    ratios = times[:, 1].sum(axis=1) / times[:, 0].sum(axis=1)
    return times.min(axis=0).mean(axis=1), np.median(ratios), [count for _, count in rounds[0]]


def main():
    from benchmarks import loops
    from benchmarks.report import figure, machine, table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default=RELEASE)
    parser.add_argument("--folder", type=Path, help="where to keep the revision between runs")
    parser.add_argument("--only", nargs="+", default=[], help="plants, such as mass_grid")
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--seconds", type=float, default=15, help="for each loop")
    parser.add_argument("--threads", type=int, help="with 1, processor time is measured")
    given = parser.parse_args()
    print(machine())
    rows, worst = [], 0.0
    with tempfile.TemporaryDirectory() as temporary:
        other = unpack(given.revision, given.folder or Path(temporary))
        with start(other) as then, start(ROOT) as now:
            for plant, size, noise in LOOPS:
                if given.only and plant not in given.only:
                    continue
                states = loops.record(getattr(plants, plant)(size), given.steps, noise).states
                job = plant, size, given.threads, states
                for process in (then, now):  # compiles and builds
                    ask(process, job)
                best, median, counts = compare([then, now], job, given.seconds)
                worst = max(worst, median)
                times = (f"{figure(1e3 * seconds)} ms" for seconds in best)
                ratios = f"{median:.2f}", f"{best[1] / best[0]:.2f}"
                rows.append((f"{plant}({size})", *times, *ratios, "{:.1f}, {:.1f}".format(*counts)))
            for process in (then, now):
                ask(process, None)
    ratios = ["Now / then, median round", "Quickest steps"]
    table(["Loop", f"Step in {given.revision}", "Now", *ratios, "Iterations"], rows)
    return int(worst > ALLOWED)


if __name__ == "__main__":
    sys.exit(serve() if sys.argv[1:] == ["--serve"] else main())

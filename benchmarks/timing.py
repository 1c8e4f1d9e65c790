"""One solver's replay of a closed loop at one tolerance, in a process of its own."""

import multiprocessing
import signal
from time import perf_counter, process_time
from typing import NamedTuple

import numpy as np

from benchmarks import loops, peers, toolboxes
from benchmarks.report import resident
from benchmarks.stacked import Stacked

ACCURACY = 1e-4  # what dmpc promises by default
SOLVERS = {
    "dmpc": peers.Ours,
    "OSQP": peers.OSQP,
    "PIQP": peers.PIQP,
    "PIQP multistage": peers.PIQPMultistage,
    "Clarabel": peers.Clarabel,
    "DAQP": peers.DAQP,
    "HiGHS": peers.HiGHS,
    "HiGHS warm": peers.HiGHSWarm,
    "HiGHS interior point": peers.HiGHSInteriorPoint,
    "HPIPM": peers.HPIPM,
    "do-mpc": toolboxes.DoMPC,
    "control.optimal": toolboxes.ControlOptimal,
}
_REPEAT_SECONDS, _MOST_REPEATS = 0.5, 9  # a short replay is repeated, and the medians count


class Limits(NamedTuple):
    """Seconds. A replay is thinned out or cut to fit `replay`; the other two end the process."""

    replay: float
    set_up: float
    step: float


class Timing(NamedTuple):
    mean: float
    worst: float
    set_up: float
    memory: float
    cores: float
    error: float  # infinite if the solver did not call a step solved
    tolerance: float | None
    steps: list[int]


class Reference:
    """The right answer to each step of a loop: its input, or the cost of a linear program.

    PIQP or HiGHS gives it where that is quick. Otherwise dmpc does, at a hundredth of its
    tolerance, and it is the peers' agreement that confirms it.
    """

    most_for_peers = 6000  # variables

    def __init__(self, plant, net, loop):
        self.loop, self.linear = loop, plant == "ev_fleet_lp"
        self.qp = Stacked(net, loop.horizon) if self.linear else None
        if (net.n_x + net.n_u) * loop.horizon <= self.most_for_peers and plant != "building":
            judge = (peers.HiGHS if self.linear else peers.PIQP)(net, loop.horizon, 1e-9)
        else:
            method = "auto" if plant in (*loops.ECONOMIC, "platoon") else "dg-fast"
            judge = peers.Ours(net, loop.horizon, None, method=method, tol=ACCURACY / 100)
        self.answers = []
        for k in range(len(loop.states)):
            u = judge.step(*loop.at(k))
            if not judge.solved:
                raise RuntimeError(f"{type(judge).__name__} gives no reference for step {k}")
            self.answers.append(self._judge(judge, k)[0] if self.linear else u)

    def error(self, controller, k, u):
        """As a share of the input's range; for a linear program, of the cost or of a limit."""
        if not controller.solved:
            return np.inf
        if not self.linear:
            return np.nan_to_num(np.abs((u - self.answers[k]) / self.loop.span).max(), nan=np.inf)
        cost, violation = self._judge(controller, k)
        # The last plans cost nothing, so the loop's mean cost is the least scale.
        scale = max(abs(self.answers[k]), np.abs(self.answers).mean())
        return max(abs(cost - self.answers[k]) / scale, violation)

    def _judge(self, controller, k):
        x, u_prev, schedules = self.loop.at(k)
        self.qp.read(schedules)
        return self.qp.judge(controller.inputs(), x, u_prev)


def measure(*arguments):
    """The `Timing` that `_measure` finds in a new process, or why there is none."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "dmpc.mpc.controller", "scipy.sparse.linalg"])
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send, args=(sender, arguments), daemon=True)
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        process.join()
        if process.exitcode != -signal.SIGPROF:
            return f"crashed with the exit code {process.exitcode}"
        limits = arguments[-1]
        return f"over {limits.step:.2g} s for a step, or {limits.set_up:.2g} s to set up"
    finally:
        process.join()


def _send(sender, arguments):
    try:
        sender.send(_measure(*arguments))
    except (MemoryError, ImportError, NotImplementedError) as error:
        sender.send(str(error))


def _measure(name, tolerance, plant, size, reference, cpu_time, give_up, hardest, limits):
    """With `give_up`, the first inaccurate step ends the replay, and `hardest` is tried first."""
    solver, net, loop = SOLVERS[name], loops.network(plant, size), reference.loop
    clock = process_time if cpu_time else perf_counter
    options = {"threads": 1} if cpu_time and name == "dmpc" else {}
    solver(loops.network(plant, 2), 2, tolerance)  # loads its code
    before, started = resident(), clock()
    _end_after(limits.set_up)
    controller = solver(net, loop.horizon, tolerance, **options)
    set_up, cpu, wall = clock() - started, process_time(), perf_counter()
    total, steps, seconds, error, k = len(loop.states), [], [], 0.0, 0
    if give_up and hardest and not solver.warm:
        _end_after(limits.step)
        (u,), (spent,) = loops.replay(controller, loop, [hardest], clock)
        if (error := reference.error(controller, hardest, u)) > ACCURACY:
            steps, seconds = [hardest], [spent]
    while k < total and not (give_up and error > ACCURACY):
        _end_after(limits.step)
        (u,), (spent,) = loops.replay(controller, loop, [k], clock)
        _end_after(0)
        error = max(error, reference.error(controller, k, u))
        steps.append(k)
        seconds.append(spent)
        if not solver.warm:  # evenly spaced steps stand for all
            k += min(int(seconds[0] * total / limits.replay) + 1, max(total // 4, 1))
        elif len(steps) < 3 or sum(seconds) < limits.replay:
            k += 1
        else:
            break
    cores, memory = (process_time() - cpu) / (perf_counter() - wall), resident() - before
    runs = [seconds]
    while len(runs) < _MOST_REPEATS and np.sum(runs) + set_up * len(runs) < _REPEAT_SECONDS:
        if error > ACCURACY:
            break
        again = solver(net, loop.horizon, tolerance, **options)
        runs.append(loops.replay(again, loop, steps, clock)[1])
    seconds = np.median(runs, axis=0)
    mean = seconds.mean()
    if solver.warm and 1 < len(steps) < total:  # the cold step counts once
        mean = (seconds[0] + (total - 1) * seconds[1:].mean()) / total
    return Timing(mean, seconds.max(), set_up, memory, cores, error, tolerance, steps)


def _end_after(seconds):
    """End this process after so much CPU time, also inside compiled code; 0 cancels that."""
    signal.setitimer(signal.ITIMER_PROF, seconds)

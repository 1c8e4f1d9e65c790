"""A controller in closed loop with a plant."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dmpc._memory import check_memory
from dmpc.comm.link import CommunicationError, Link
from dmpc.design.mirror import Mirror
from dmpc.model.network import Network
from dmpc.model.reader import ScheduleReader
from dmpc.model.schedules import Schedules
from dmpc.model.signals import Signal, held
from dmpc.mpc.plan import SolveError
from dmpc.simulation import noise
from dmpc.simulation.controller import Controller
from dmpc.simulation.loop import Known, Loop, Study
from dmpc.simulation.plant.base import DeadTime, Plant
from dmpc.simulation.plant.choice import make_plant
from dmpc.simulation.progress import progress_bar
from dmpc.simulation.run import Run
from dmpc.simulation.score import Start
from dmpc.solvers.settings import positive_integer

MAX_STEPS = 10**8

# What was under way in a run's plant, for as long as the controller has that run's last plan.
_LEFT_IN_TRANSIT: WeakKeyDictionary[Any, tuple[DeadTime, ...]] = WeakKeyDictionary()


def simulate(
    mpc: Controller,
    x0: Any,
    steps: int,
    *,
    plant: Any = None,
    preview: bool = False,
    known: Known | None = None,
    u_prev: Any = None,
    input_noise: Any = None,
    process_noise: Any = None,
    measurement_noise: Any = None,
    dropout: Any = None,
    seed: Any = 0,
    reset: bool = True,
    start: int = 0,
    progress: bool = False,
    **schedules: Any,
) -> Run:
    """Run `mpc` in closed loop from the plant's state `x0`.

    An exception in mid-run, Ctrl-C included, has the steps so far as its `run`.

    Parameters
    ----------
    mpc
        An `MPC`, or `Agents`.
    x0, steps
        The plant's first state, and the number of steps to run.
    plant
        A `Network`, a python-control system whose inputs are u or (u, d), or a function f(x, u)
        that returns the next state. Parameters of f named `d` and `t` get the disturbance and the
        time. By default, the controller's own model.
    preview
        Whether the controller sees the columns to come of `x_ref`, `u_ref`, `y_ref` and `d`, or
        only the present one. It always sees the other schedules, and a `forecast`, ahead.
    known
        A function of the step's number that returns the keywords of `mpc.step` for that step, in
        place of all the true schedules, or `None` for the true ones. The plant, the cost and the
        bills follow the true ones.
    u_prev
        The input before the first step. Dead times then start as if the plant had rested there.
    input_noise, process_noise, measurement_noise
        Standard deviations of Gaussian noise on what the plant receives, on its next state and on
        what the controller measures.
    dropout
        The probability that a sensor gives no reading: a number, or one for each output, with a
        column a step. It needs `Observer(missing="skip")`.
    seed
        Equal seeds give equal noise, and `None` fresh noise.
    reset
        Whether to call `mpc.reset()` first, so that equal calls give equal runs. To continue a
        run, pass `reset=False`.
    start
        The number of the first step: it sets the clock and the first column of the schedules.
    progress
        Whether to show a progress bar.
    **schedules
        The keywords of `MPC.step`: references, `d`, limits, prices, weights, matrices, `paid` and
        `forecast`. Here column k of each holds at time k, and the last one is held.

    Returns
    -------
    Run
    """
    if not isinstance(mpc, Controller):
        raise TypeError(
            f"mpc must be a controller, as from MPC(net, horizon), got {type(mpc).__name__}"
        )
    net, link = mpc.network, getattr(mpc, "_link", None) or Link()
    local = getattr(getattr(mpc, "_options", None), "local", False)
    observer = getattr(mpc, "observer", None)
    observed = observer is not None
    with link.together():
        if net._neighbors and not local:
            raise TypeError("one agent has only a part of the plant; simulate Agents(net, horizon)")
        steps = positive_integer("steps", steps)
        _check_options(start, known, preview=preview, reset=reset, progress=progress)
        _check_size(steps, net, observed)
        inputs, outputs = (Signal(kind, net._subsystems) for kind in "uy")
        first = {} if u_prev is None else {"u_prev": inputs.vector("u_prev", u_prev)}
        reader = ScheduleReader(net)
        true, paid = _apart_from_paid(reader.read(schedules), net)
    process = make_plant(plant, net, true.matrices, link, local=local, observed=observed)
    with link.together():
        state = Signal("x", process.layout._subsystems)
        x0 = state.vector("x0", x0)
        sigmas = [
            noise.deviations("input_noise", input_noise, inputs),
            noise.deviations("process_noise", process_noise, state),
            noise.deviations(
                "measurement_noise", measurement_noise, outputs if observed else state
            ),
        ]
        chances = noise.chances(dropout, outputs, observer)
        entropy = noise.entropy(seed)
    if link.largest(steps) != -link.largest(-steps):
        raise ValueError(f"steps must be the same on all ranks; rank {link.rank} has {steps}")
    stream = [int(link.largest(entropy)), start, link.rank if local else 0]
    on_input, on_state, on_sensor = (noise.source(s, [*stream, k]) for k, s in enumerate(sigmas))
    mirror = Mirror(net, link) if local else None
    d = held(reader.value(true, "d"), 1, start)[:, 0]
    process.settle((x0, first["u_prev"], d) if first else None)
    if reset:
        mpc.reset()
    else:
        _resume(process, mpc)
    applied = mpc._previous_input()
    earlier = {name: peak for name, peak in getattr(mpc, "_paid", {}).items() if name not in paid}
    study = Study(
        net=net,
        plant=process,
        x0=x0,
        before=Start(first.get("u_prev", applied), earlier | paid, earlier),
        first=first | ({"paid": paid} if paid else {}),
        schedules=true,
        known=known,
        preview=preview,
        start=start,
        input_noise=on_input,
        process_noise=on_state,
        measurement_noise=noise.with_dropouts(on_sensor, chances, start, [*stream, len(sigmas)]),
    )
    with getattr(mpc, "_true_state", nullcontext)():
        run = _close(Loop(mpc, study, steps), range(start, start + steps), link, mirror, progress)
    if process.dead_times:
        _LEFT_IN_TRANSIT[mpc.plan] = process.dead_times
    return run


def _close(loop: Loop, steps: range, link: Link, mirror: Mirror | None, progress: bool) -> Run:
    """Run the loop. An exception leaves with the steps so far."""
    together = link.together if link.size > 1 else nullcontext
    try:
        with together():
            loop.measure()
        with progress_bar(steps, "step", progress and link.rank == 0) as counter:
            for _ in counter:
                loop.control()
                with together():
                    loop.advance()
                loop.done += 1
    except (Exception, KeyboardInterrupt) as error:
        in_step = isinstance(error, Exception) and not isinstance(error, CommunicationError)
        where = f"at step {steps.start + loop.done}"
        run = loop.run(f"{where}, {_reason(error)}", mirror if in_step else None)
        vars(error)["run"] = run
        error.add_note(f"The run stopped {where}. This exception's .run holds the steps before.")
        raise
    return loop.run(None, mirror)


def _apart_from_paid(schedules: Schedules, net: Network) -> tuple[Schedules, dict[str, float]]:
    """The schedules without `paid`, which belongs to the first step alone, and `paid` by meter."""
    if "paid" not in schedules:
        return schedules, {}
    paid = zip(net._meters, schedules["paid"][:, 0].tolist(), strict=True)
    arrays = {key: columns for key, columns in schedules.items() if key != "paid"}
    return replace(schedules, arrays=arrays), {name: p for name, p in paid if not np.isnan(p)}


def _resume(plant: Plant, mpc: Any) -> None:
    """Fill the dead times as the last run left them, or else as the controller remembers them."""
    left = () if mpc.plan is None else _LEFT_IN_TRANSIT.get(mpc.plan, ())
    if not left and (remembered := getattr(mpc, "_in_transit", lambda: None)()):
        left = (DeadTime(*remembered),) * len(plant.dead_times)
    for now, before in zip(plant.dead_times, left, strict=False):
        now.in_transit = now.expansion.adopt(before.expansion, before.in_transit)


def _reason(error: BaseException) -> str:
    """What went wrong, in one line."""
    if isinstance(error, SolveError) and error.plan.conflicts:
        return f"the limits conflict; {error.plan.conflicts[0]}"
    return str(error).partition("\n")[0] or type(error).__name__


def _check_options(start: Any, known: Any, **flags: Any) -> None:
    if known is not None and not callable(known):
        raise TypeError(f"known must be a function of the step's number, got {known!r:.80}")
    for name, flag in flags.items():
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {flag!r:.80}")
    if isinstance(start, bool) or not isinstance(start, Integral):
        raise TypeError(f"start must be the number of a step, got {start!r:.80}")
    if not 0 <= int(start) < 2**53:
        raise ValueError(f"start must be the number of a step, from 0 on, got {start!r}")


def _check_size(steps: int, net: Network, observed: bool) -> None:
    if steps > MAX_STEPS:
        raise ValueError(f"steps must be at most {MAX_STEPS:,}, got {steps:,}")
    needed = 8 * steps * (net.n_x * (1 + observed) + net.n_u + net.n_y + 5)
    check_memory(f"steps: the run would record {steps:,} steps", needed)

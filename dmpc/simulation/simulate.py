"""A controller in closed loop with a plant."""

from contextlib import nullcontext
from numbers import Integral
from typing import Any

import numpy as np

from dmpc._memory import check_memory
from dmpc.comm.link import CommunicationError
from dmpc.design.mirror import Mirror
from dmpc.model.network import Network
from dmpc.model.signals import Signal
from dmpc.mpc.controller import MPC
from dmpc.mpc.plan import SolveError
from dmpc.simulation import noise
from dmpc.simulation.loop import Loop, Study
from dmpc.simulation.plant import make_plant
from dmpc.simulation.progress import progress_bar
from dmpc.simulation.run import Run
from dmpc.solvers.settings import positive_integer

MAX_STEPS = 10**8


def simulate(
    mpc: MPC,
    x0: Any,
    steps: int,
    *,
    plant: Any = None,
    preview: bool = False,
    x_ref: Any = None,
    u_ref: Any = None,
    y_ref: Any = None,
    d: Any = None,
    u_prev: Any = None,
    input_noise: Any = None,
    process_noise: Any = None,
    measurement_noise: Any = None,
    seed: Any = 0,
    reset: bool = True,
    start: int = 0,
    progress: bool = False,
) -> Run:
    """Run `mpc` in closed loop from the plant's state `x0`.

    An exception in mid-run, Ctrl-C included, carries the steps so far as its `run`.

    Parameters
    ----------
    plant
        A `Network`, a python-control system whose inputs are u or (u, d), or a function f(x, u)
        that returns the next state. Parameters of f named `d` and `t` get the disturbance and the
        time. By default, the controller's own model.
    x_ref, u_ref, y_ref, d
        A vector, or a column a step with the last one held. Column k belongs to step k.
    preview
        Whether the controller sees the columns to come, or only the present one.
    u_prev
        The input before the first step.
    input_noise, process_noise, measurement_noise
        Standard deviations of Gaussian noise on what the plant receives, on its next state and on
        what the controller measures.
    seed
        Equal seeds give equal noise, and `None` fresh noise.
    reset
        Whether to call `mpc.reset()` first, so that equal calls give equal runs. To continue a
        run, pass `reset=False`.
    start
        The number of the first step: it sets the clock and the first column of the references.
    progress
        Whether to show a progress bar.
    """
    if not isinstance(mpc, MPC):
        raise TypeError(
            f"mpc must be a controller, as from MPC(net, horizon), got {type(mpc).__name__}"
        )
    net, link, local = mpc.network, mpc._link, mpc._options.local
    observed = mpc.observer is not None
    process = make_plant(plant, net, link, local, observed)
    with link.together():
        steps = positive_integer("steps", steps)
        _check_options(start, preview=preview, reset=reset, progress=progress)
        _check_size(steps, net, observed)
        signals = {kind: Signal(kind, net._subsystems) for kind in "xuyd"}
        state = Signal("x", process.layout._subsystems)
        x0 = state.vector("x0", x0)
        first = {} if u_prev is None else {"u_prev": signals["u"].vector("u_prev", u_prev)}
        given = {
            name: signals[name[0]].series(name, value)
            for name, value in {"x_ref": x_ref, "u_ref": u_ref, "y_ref": y_ref, "d": d}.items()
            if value is not None
        }
        sigmas = {
            name: noise.deviations(name, value, signal)
            for name, value, signal in (
                ("input_noise", input_noise, signals["u"]),
                ("process_noise", process_noise, state),
                ("measurement_noise", measurement_noise, signals["y"] if observed else state),
            )
        }
        entropy = noise.entropy(seed)
    if link.largest(steps) != -link.largest(-steps):
        raise ValueError(f"steps must be the same on all ranks; rank {link.rank} has {steps}")
    stream = [int(link.largest(entropy)), start, link.rank if local else 0]
    mirror = Mirror(net, link) if local else None
    if reset:
        mpc.reset()
    remembered = mpc._planner.resting_input() if mpc._u_prev is None else mpc._u_prev
    study = Study(
        net=net,
        plant=process,
        x0=x0,
        u_prev=first.get("u_prev", remembered),
        given={name: c[:, min(start, c.shape[1] - 1) :] for name, c in given.items()},
        preview=preview,
        start=start,
        **{name: noise.source(sigmas[name], [*stream, k]) for k, name in enumerate(sigmas)},
    )
    loop = Loop(mpc, study, steps)
    together = link.together if link.size > 1 else nullcontext
    try:
        with together():
            loop.measure()
        with progress_bar(range(steps), "step", progress and link.rank == 0) as counter:
            for k in counter:
                loop.control(**(first if k == 0 else {}))
                with together():
                    loop.advance()
                loop.done += 1
    except (Exception, KeyboardInterrupt) as error:
        in_step = isinstance(error, Exception) and not isinstance(error, CommunicationError)
        where = f"at step {start + loop.done}"
        run = loop.run(f"{where}, {_reason(error)}", mirror if in_step else None)
        vars(error)["run"] = run
        error.add_note(f"The run stopped {where}. This exception's .run holds the steps before.")
        raise
    return loop.run(None, mirror)


def _reason(error: BaseException) -> str:
    """What went wrong, in one line."""
    if isinstance(error, SolveError) and error.plan.conflicts:
        return f"the limits conflict; {error.plan.conflicts[0]}"
    return str(error).partition("\n")[0] or type(error).__name__


def _check_options(start: Any, **flags: Any) -> None:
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

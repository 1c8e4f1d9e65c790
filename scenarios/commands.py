"""What the commands do. Each takes the options that the user gave."""

import inspect
import os
from collections.abc import Callable
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Any

import dmpc
import plants
from dmpc.comm.link import connect
from scenarios import launcher
from scenarios.catalogue import SCENARIOS
from scenarios.report import Report, describe

_EVERYWHERE = ("method", "within", "time_budget")  # these reach MPC and tune_horizon as keywords
_FOR_AGENTS = ("rounds", "processes", "time_limit")


def run(name: str, out: Path, agents: bool = False, **options: Any) -> None:
    """Run a scenario. One that stops in mid-run still saves its steps so far."""
    module = import_module(f"scenarios.{SCENARIOS[name].module}")
    parameters = inspect.signature(module.run).parameters
    if "progress" in parameters:
        options["progress"] = True
    for_agents = {key: options.pop(key) for key in _FOR_AGENTS if key in options}
    if for_agents and not agents:
        raise ValueError(f"{_flag(next(iter(for_agents)))} needs --agents")
    if agents and "make" not in parameters:
        raise ValueError(f"{name} is not one closed loop of one network, so it takes no --agents")
    try:
        with ExitStack() as stack:
            if agents:
                deployed = import_module("scenarios.agents").deployed(**for_agents)
                options["make"] = stack.enter_context(deployed)
            result = _call(module.run, name, out, options)
    except (Exception, KeyboardInterrupt) as error:
        partial = getattr(error, "run", None)
        if isinstance(partial, dmpc.Run) and partial.steps:
            _show(describe(partial), out, name)
        raise
    _show(getattr(module, "report", describe)(result), out, name)


def tune(name: str, out: Path, **options: Any) -> None:
    """Try a scenario with several horizons."""
    module = import_module(f"scenarios.{SCENARIOS[name].module}")
    if not hasattr(module, "tune"):
        raise ValueError(f"{name} is not one closed loop of one network, so it cannot be tuned")
    sweep = _call(module.tune, name, out, options)
    _show(Report(str(sweep), sweep.plot, sweep.to_csv), out, f"{name}-tuning")


def paper(full: bool, out: Path) -> None:
    """Repeat the paper's experiments."""
    _prepare(out)
    import_module("scenarios.paper").main(full, out)


def opf(file: Path, convention: str) -> None:
    """Solve a case file."""
    flow = plants.power_flow(file, convention)
    print(flow, flush=True)
    if flow.status != "solved":
        raise ValueError(f"{file}: no dispatch was found: {flow.status}")


def keys(folder: Path, names: list[str]) -> None:
    """Write the agents' key pairs."""
    import_module("scenarios.agents").keys(folder, names)


def _call(function: Callable[..., Any], name: str, out: Path, options: dict[str, Any]) -> Any:
    further = getattr(inspect.getmodule(function), "OPTIONS", ())
    for option in options:
        if option not in (*_EVERYWHERE, *inspect.signature(function).parameters, *further):
            raise ValueError(f"{name} takes no {_flag(option)}")
    comm = launcher.communicator()
    with connect(comm).together():
        if launcher.is_first():
            _prepare(out)
    return function(**dict(SCENARIOS[name].preset), **options, comm=comm)


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _prepare(out: Path) -> None:
    """Find out before a long run whether its files can be written."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"--out: cannot make the folder {out}: {error.strerror}") from None
    if not os.access(out, os.W_OK):
        raise ValueError(f"--out: cannot write to the folder {out}")


def _show(report: Report, out: Path, name: str) -> None:
    if launcher.is_first():
        print(report.summary, flush=True)
        *others, last = report.save(out, name)
        print("Wrote", ", ".join(map(str, others)), "and", last)

"""The public interface as plain data. `released.json` is what this file prints for a release:

PYTHONPATH=folder/of/the/release python tests/project/interface.py > tests/project/released.json
"""

import argparse
import enum
import importlib
import inspect
import json
import tempfile
from pathlib import Path

import dmpc
import plants
from scenarios import cli
from scenarios.catalogue import SCENARIOS

# Beside `__all__`, the names that the manual and the notebooks import.
MODULES = {
    "dmpc": [],
    "plants": [],
    "scenarios.paper": [],
    "scenarios.power_network": ["indices", "run"],
    "scenarios.paper.experiments": ["Shape", "compare", "table"],
}
PROTOCOLS = ("__len__", "__iter__", "__getitem__", "__contains__", "__call__", "_repr_html_")
CASE = """mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 50 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 100 1 100 0];
mpc.branch = [1 2 0 0.1 0 100 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 3 0.01 10 0];
"""


def network():
    net = dmpc.Network(dt=1)
    net.add("s", A=1, B=1, E=1, C=1, Q=1, Qy=1, u_min=-1, u_max=1, x_max=5)
    return net


def results():
    """One of each kind of object that the calls return, since instances have more attributes."""
    mpc = dmpc.MPC(network(), 2)
    mpc.step(1)
    failed = mpc.solve(9)
    problem = dmpc.Problem.from_qp(1, [0], C=[[1], [-1]], c=[0, -1])
    result = dmpc.solve(problem, history=True)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.m").write_text(CASE)
        flow = plants.power_flow(Path(folder, "case.m"))
    return {
        "Network": network(),
        "MPC": mpc,
        "Plan": mpc.plan,
        "Conflict": failed.conflicts[0],
        "Run": dmpc.simulate(mpc, 1, 2),
        "Sweep": dmpc.tune_horizon(network(), 1, horizons=[1, 2], steps=2),
        "Result": result,
        "History": result.history,
        "certificate": result.certificate,
        "StepSizes": problem.step_sizes(),
        "Logistic": dmpc.Logistic(1, 0, 1),
        "PowerFlow": flow,
    }


def parameters(function):
    """Each as "name", "name=default" or "**name", with "*" before those that go by keyword only."""
    try:
        given = list(inspect.signature(function).parameters.values())
    except ValueError:  # an exception without a constructor of its own
        return []
    listed = []
    for p in given:
        if p.kind is p.KEYWORD_ONLY and "*" not in listed:
            listed.append("*")
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        default = "<object>" if " at 0x" in repr(p.default) else repr(p.default)
        listed.append(stars + p.name + ("" if p.default is p.empty else f"={default}"))
    return listed


def members(name, value):
    """The parameters of each public method, and None for any other attribute."""
    found = {}
    inherited = {*dir(BaseException), *dir(tuple), *dir(str)} - {*PROTOCOLS}
    for key in dir(value):
        if (not key.startswith("_") or key in PROTOCOLS) and key not in inherited:
            member = getattr(value if inspect.isclass(value) else type(value), key, None)
            named = inspect.isroutine(member) and callable(member) and key not in PROTOCOLS
            found[f"{name}.{key}"] = parameters(member) if named else None
    return found


def names():
    found = {}
    for path, extra in MODULES.items():
        module = importlib.import_module(path)
        for key in [*getattr(module, "__all__", []), *extra]:
            name, value = f"{path}.{key}", getattr(module, key)
            made_by_dmpc = key in ("Plan", "Result", "Run", "Sweep", "Status", "LocalCost")
            found[name] = None if made_by_dmpc else parameters(value)
            if inspect.isclass(value):
                found |= members(name, value)
            if isinstance(value, enum.EnumType):
                found |= {f"{name}.{member.name} == {member.value!r}": None for member in value}
            if inspect.isclass(value) and issubclass(value, BaseException):
                found |= {f"{name} is a {base.__name__}": None for base in value.__mro__[1:]}
    for name, value in results().items():
        found |= members(f"a {name}", value)
    for scenario in SCENARIOS:
        found[f"dmpc run {scenario}"] = None
    return found


def flags():
    """For each command's argument: its count of values, its default and its choices."""
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": [action.nargs, str(action.default), list(action.choices or [])]
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    parts = (
        f'"{part.__name__}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(part().items()))
        + "\n}"
        for part in (names, flags)
    )
    print("{" + ",\n".join(parts) + "}")

"""Every public name, argument, default, value and flag of the release keeps working."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import dmpc
from tests.project import interface

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text("utf-8"))
# These may have moved into **keywords. `test_the_targets…` shows that each still has its effect.
TARGETS = {"x_ref=None", "u_ref=None", "y_ref=None", "d=None"}


def positional(parameters):
    stop = next((k for k, p in enumerate(parameters) if p.startswith("*")), len(parameters))
    return parameters[:stop]


def incompatibility(then, now):
    """Why some call that fits the parameters `then` would not fit, or not mean the same, `now`."""
    names = [p.partition("=")[0] for p in positional(now)]
    for k, p in enumerate(positional(then)):
        if names[k : k + 1] != [p.partition("=")[0]]:
            return f"{p} is no longer argument {k}"
    open_ended = any(p.startswith("**") for p in now)
    for p in then:
        optional_now = any(q.startswith(f"{p}=") for q in now)
        kept = p in now or optional_now or (open_ended and p in TARGETS)
        if not kept and not p.startswith("*"):  # **fields may be spelt out, or renamed
            return f"{p} is gone, or has another default"
    return next((f"{p} is required" for p in now if p.isidentifier() and p not in then), None)


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        (["a", "b=1", "*", "c=2", "d=None"], False),
        (["a=0", "b=1", "e=5", "*", "c=2", "**rest"], False),
        (["a", "*", "b=1", "c=2", "d=None"], True),
        (["a", "b=1", "*", "c=3", "d=None"], True),
        (["a", "b=1", "*", "d=None", "**rest"], True),
        (["a", "b=1", "*", "c=2", "d=None", "e"], True),
    ],
)
def test_the_comparison_sees_a_break(now, broken):
    assert bool(incompatibility(["a", "b=1", "*", "c=2", "d=None"], now)) == broken


def test_names_arguments_and_defaults():
    now, released = interface.names(), RELEASED["names"]
    assert sorted(released.keys() - now.keys()) == []
    breaks = {k: incompatibility(then, now[k] or []) for k, then in released.items() if then}
    assert {name: why for name, why in breaks.items() if why} == {}


def test_commands_and_flags():
    now = interface.flags()
    for flag, (count, default, choices) in RELEASED["flags"].items():
        assert now[flag][:2] == [count, default], flag
        assert set(choices) <= set(now[flag][2] or choices), flag


@pytest.mark.parametrize(
    ("keyword", "u"), [("x_ref", 0.2), ("u_ref", 0.2), ("y_ref", 0.2), ("d", -0.4)]
)
def test_the_targets_are_keywords_of_all_five_calls(keyword, u):
    """One step of x⁺ = x + u + d from 0, with unit weights on x, y and u."""
    net, given = interface.network(), {keyword: 0.6}
    mpc = dmpc.MPC(net, 1)
    sweep = dmpc.tune_horizon(net, 0, horizons=[1], steps=1, **given)
    found = [
        mpc.step(0, **given)[0],
        mpc.solve(0, **given).inputs[0, 0],
        dmpc.solve(mpc.problem(0, **given)).z[0],
        dmpc.simulate(mpc, 0, 1, **given).inputs[0, 0],
        sweep.runs[1].inputs[0, 0],
    ]
    assert_allclose(found, u, atol=2e-4)


@pytest.mark.parametrize("method", ["dg-fast", "newton", "dg", "dg-central"])
def test_methods_keep_their_names(method):
    mpc = dmpc.MPC(interface.network(), 2, method=method)
    assert mpc.solve(1).method == dmpc.solve(mpc.problem(1), method=method).method == method


@pytest.mark.parametrize(
    "option", [{"terminal": "equality"}, {"on_failure": "raise"}, {"on_failure": "hold"}]
)
def test_options_keep_their_values(option):
    assert dmpc.MPC(interface.network(), 2, **option).solve(1).status == "solved"

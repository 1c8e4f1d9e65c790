"""Plots show the right numbers, keep names as text, and stay sparse for large networks."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import dmpc
import plants
from tests.support.loops import HOSTILE_NAMES, carts, exact, scalar, site

pytestmark = pytest.mark.filterwarnings("error")
X0 = [1, 0, -2, 0]


@pytest.fixture(autouse=True)
def offscreen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def texts(ax):
    """All text of the figure, once it is drawn."""
    ax.figure.canvas.draw()
    return {text.get_text() for text in ax.figure.findobj(Text)}


def levels(ax):
    """The heights of the horizontal lines that span the axes."""
    return {line.get_ydata()[0] for line in ax.lines if list(line.get_xdata()) == [0, 1]}


def test_a_run_has_staircases_limits_references_and_names():
    net = carts(x_max=[1000, None])
    net.update("right", u_max=0.8)
    run = dmpc.simulate(dmpc.MPC(net, 8), X0, 12, x_ref={"left": [0.5, 0]})
    position, speed, force = run.plot()
    assert [ax.get_ylabel() for ax in (position, speed, force)] == ["x[0]", "x[1]", "u[0]"]
    assert_array_equal(speed.lines[1].get_xydata().T, [run.time, run.states[3]])
    assert force.lines[1].get_drawstyle() == "steps-post"
    assert_array_equal(force.lines[1].get_ydata()[:-1], run.inputs[1])
    assert levels(force) == {-1, 0.8, 1} and levels(position) == {1000}
    assert position.get_ylim()[1] < 2, "a distant limit does not flatten the signals"
    assert any(set(line.get_ydata()) == {0.5} for line in position.lines)
    assert {"left", "right", "limit", "reference"} <= texts(position)


def test_prices_flows_and_moving_limits_stand_on_the_forecast_s_clock():
    index = pd.date_range("2025-06-01 22:00", periods=5, freq="h", tz="Asia/Tokyo")
    columns = {
        "site.buy": [3, 1, 2, 4, 4],
        "site.upper": [1, 1, 2, 2, 2],
        "car.x_min": [-np.inf, -np.inf, -np.inf, 2, -np.inf],
    }
    forecast, mpc = pd.DataFrame(columns, index), exact(site(), 4)
    run = dmpc.simulate(mpc, 0, 4, forecast=forecast)
    mpc.reset()
    for axes in (run.plot(), mpc.solve(0, forecast=forecast).plot()):
        energy, _, flow, price = axes
        assert [ax.get_ylabel() for ax in axes] == [
            "energy [kWh]",
            "power [kW]",
            "flow [kW]",
            "buy price",
        ]
        assert_allclose(price.lines[0].get_xydata()[:4].T, [date2num(index[:4]), [3, 1, 2, 4]])
        assert_allclose(flow.lines[0].get_ydata()[:4], [0, 1, 1, 0], atol=1e-5)
        assert_array_equal(flow.lines[1].get_ydata()[:4], [1, 1, 2, 2])
        deadline = energy.lines[1]
        assert_array_equal(
            deadline.get_xydata()[deadline.get_markevery()], [[date2num(index[3]), 2]]
        )
        assert "23:00" in texts(price)
    flow, price = run.plot("site", plan=mpc.plan, step=1)
    assert_allclose(price.lines[1].get_xydata()[:4].T, [date2num(index[1:]), [3, 1, 2, 4]])
    assert_allclose(flow.lines[3].get_xydata()[:4].T, [date2num(index[1:]), [1, 1, 2, 2]])


def test_panels_go_by_name_or_by_position_where_that_suits_the_axes():
    net = dmpc.Network(1)
    for k, states in enumerate((["air", "wall"], ["wall", "air"], ["$x^$", "air"], ["air"])):
        eye, names = np.eye(len(states)), {"states": states, "inputs": [f"heater{k}"]}
        net.add(f"s{k}", eye / 2, eye[0], units={"air": "°C", f"heater{k}": "kW"}, **names)
    run = dmpc.simulate(exact(net), np.arange(7), 1)
    axes = run.plot()
    assert [ax.get_ylabel() for ax in axes[:4]] == ["air [°C]", "wall", "$x^$", "heater0 [kW]"]
    by_position = run.plot(ax=plt.subplots(3)[1])
    assert [ax.get_ylabel() for ax in by_position] == ["x[0]", "wall, air", "u[0] [kW]"]
    assert [line.get_ydata()[0] for line in axes[0].lines] == [0, 3, 5, 6] and texts(axes[0])
    assert [len(ax.lines) for ax in run.plot(signals=["wall", "x[1]"])] == [2, 1, 2]


def test_a_thousand_subsystems_get_an_envelope_unless_some_are_chosen():
    net = plants.mass_chain(1000)
    run = dmpc.simulate(dmpc.MPC(net, 3), plants.start(net), 5)
    position = run.plot()[0]
    outline = position.collections[0].get_paths()[0].vertices[:, 1]
    assert (outline.min(), outline.max()) == (run.states[::2].min(), run.states[::2].max())
    assert len(position.lines) == 5
    (chosen,) = run.plot(["mass7", "mass900"], signals="x[1]")
    assert_array_equal(chosen.lines[1].get_ydata(), run["mass900"].states[1])
    assert not chosen.collections


def test_a_subsystem_with_many_states_gets_one_panel_for_them():
    net = dmpc.Network(True)
    net.add("big", 0.5 * np.eye(40))
    net.add("s", 1, 1)
    axes = dmpc.simulate(dmpc.MPC(net, 2), np.arange(41), 3).plot()
    assert [ax.get_ylabel() for ax in axes] == ["x[0…39]", "u[0]"]
    assert "step" in texts(axes[0])


def test_a_plan_lies_over_its_run_where_it_was_made():
    mpc = exact(scalar(dt=0.5), 3)
    run = dmpc.simulate(mpc, 8, 4)
    earlier = mpc.solve(run.states[:, 1])
    for axes, start in (
        (run.plot(plan=earlier), 0.5),
        (earlier.plot(run=run), 0.5),
        (earlier.plot(run=run, step=4), 2),
    ):
        expected = [start + 0.5 * np.arange(4), earlier.states[0]]
        assert_allclose(axes[0].lines[1].get_xydata().T, expected)
    assert_allclose(earlier.plot()[1].lines[0].get_ydata()[:-1], earlier.inputs[0])


def test_failures_are_marked():
    net = scalar(u_min=-1, u_max=1, x_max=5)
    assert "the plan is not solved: infeasible" in texts(exact(net).solve(7).plot()[0])
    with pytest.raises(dmpc.SolveError) as caught:
        dmpc.simulate(exact(net), 7, 3, x_ref=1, u_ref=0)
    assert "ended early" in texts(caught.value.run.plot()[0])
    mpc = exact(net, 3, on_failure="hold")
    with pytest.warns(dmpc.SolveWarning):
        run = dmpc.simulate(mpc, 0, 4, plant=lambda x, u, t: [7 * (t == 1)])
    assert set(run.plot()[0].collections[0].get_paths()[0].vertices[:, 0]) == {2, 3}


def test_names_stay_text():
    names = HOSTILE_NAMES[-8:]
    net = carts(names)
    mpc = dmpc.MPC(net, 2)
    run = dmpc.simulate(mpc, np.ones(16), 2)
    for ax in (run.plot()[0], mpc.plan.plot()[0], net.plot()):
        assert {name.replace("\n", r"\n") for name in names} <= texts(ax)


def test_runs_drawn_end_to_end_keep_their_colours_and_fit_the_view():
    before = dmpc.simulate(exact(carts(x_max=[1000, None])), X0, 2)
    after = dmpc.simulate(exact(carts(["right", "new"])), [50, 0, 1, 0], 2, start=2)
    position = after.plot(ax=before.plot())[0]
    drawn = {(line.get_label(), line.get_color()) for line in position.lines if line.get_label()}
    assert {("left", "C0"), ("right", "C1"), ("new", "C2")} == {d for d in drawn if d[0][0] != "_"}
    assert position.get_xlim() == (0, 2) and 50 < position.get_ylim()[1] < 60


def test_draws_into_given_axes_and_names_misuse():
    run = dmpc.simulate(dmpc.MPC(carts(), 2), X0, 2)
    figure, axes = plt.subplots(1, 3)
    assert list(run.plot(ax=axes)) == list(axes)
    for options, message in (
        ({"ax": axes[0]}, "must hold 3 axes"),
        ({"subsystems": "lift"}, "did you mean 'left'"),
        ({"signals": "x[2]"}, r"has x\[2\]"),
        ({"signals": "states"}, "expected 'x'"),
        ({"plan": exact(scalar()).solve(1)}, "other subsystems"),
        ({"plan": exact(carts()).solve(X0), "step": 3}, "from 0 to 2"),
    ):
        with pytest.raises(ValueError, match=message):
            run.plot(**options)
    assert plt.get_fignums() == [figure.number]


@pytest.mark.parametrize(("horizons", "recommended"), [([1, 2, 3, 4], 3), ([1], None)])
def test_the_sweep_marks_its_choice_and_its_failures(horizons, recommended):
    net = scalar(u_min=-1, u_max=1)
    sweep = dmpc.tune_horizon(net, 2.5, 5, horizons, terminal="equality", within=1, progress=False)
    cost, time, _, _ = sweep.plot()
    assert {"not feasible", "steps not solved"} <= texts(cost)
    assert ("recommended: 3" in texts(cost)) == (recommended is not None)
    assert_allclose(time.lines[1].get_ydata(), [1e3 * row.worst_time for row in sweep.table])


def test_a_meter_is_in_the_graph_and_the_summary():
    net = site(buy=0.2, peak=3, upper=10)
    assert {"site", "meter"} <= texts(net.plot())
    assert "Meter site on car: buy 0.2, peak 3, upper 10" in repr(net)
    assert "energy [kWh]" in repr(net)


def test_a_small_graph_has_an_arrow_from_source_to_target():
    ax = carts().plot()
    places = {text.get_text(): text.xy for text in ax.texts}
    ((tail, head),) = [arrow._posA_posB for arrow in ax.patches]
    assert (tail, head) == (places["left"], places["right"]) and "supply" in places


@pytest.mark.parametrize("make", [plants.mass_chain, plants.mass_grid])
def test_a_large_graph_keeps_nodes_apart_and_neighbours_close(make):
    ax = make(1000).plot()
    points = ax.lines[0].get_xydata()
    ends = np.array(ax.collections[0].get_segments())
    longest = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).max()
    assert len(points) == 1000 and not ax.texts
    assert KDTree(points).query(points, 2)[0][:, 1].min() > longest / 10


@pytest.mark.parametrize("size", [0, 1, 40])
def test_a_graph_without_couplings(size):
    net = dmpc.Network(1)
    for k in range(size):
        net.add(f"s{k}", 1)
    ax = net.plot()
    assert len({tuple(point) for line in ax.lines for point in line.get_xydata()}) == size
    assert any("0 couplings" in text for text in texts(ax))

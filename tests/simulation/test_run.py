"""What a run reports: cost, violations, tables and displays."""

import csv
import html
import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmpc
from tests.support.loops import HOSTILE_NAMES, carts, exact, scalar

X0 = [1, 0, -2, 0]


@pytest.mark.parametrize("seed", range(6))
def test_with_one_step_ahead_each_stage_costs_what_its_plan_did(seed):
    rng = np.random.default_rng(seed)

    def weight(size):
        root = rng.normal(size=(size, size))
        return root @ root.T + np.eye(size) if rng.random() < 0.5 else rng.uniform(1, 2, size)

    net, sizes = dmpc.Network(1), {"a": (3, 2), "b": (1, 1), "c": (2, 0)}
    for name, (n_x, n_u) in sizes.items():
        A, B, C = (rng.normal(size=shape) for shape in ((n_x, n_x), (n_x, n_u), (2, n_x)))
        weights = {"Q": weight(n_x), "Qy": weight(2), "R": weight(n_u), "S": weight(n_u)}
        soft = dmpc.Soft(linear=rng.random(), quadratic=2)
        net.add(name, A / 2, B, C=C, x_max=0.1, y_min=0, soft=soft, x_op=0.3, u_op=-1, **weights)
    net.couple(source="a", target="c", B=rng.normal(size=(2, 2)))
    net.constrain("states", x={"a": [1, 1, 0], "b": 1}, lower=1, soft=3)
    net.constrain("mixed", x={"c": [1, 0]}, u={"b": 1}, upper=-3, soft=5)
    net.penalize("gap", x={"a": np.eye(2, 3), "c": -np.eye(2)}, weight=weight(2), target=[1, 0])
    net.penalize("effort", x={"b": 1}, u={"a": [1, -1]})
    given = {
        name: rng.normal(size=(n, 5)) for name, n in (("x_ref", 6), ("y_ref", 6), ("u_ref", 3))
    }
    mpc, costs = exact(net), []

    def plant(x, u):
        costs.append(mpc.plan.cost)
        return mpc.plan.states[:, 1]

    run = dmpc.simulate(mpc, rng.normal(size=6), 4, plant=plant, preview=True, **given)
    assert_allclose(run.stage_cost, costs, rtol=1e-6)


@pytest.mark.parametrize(
    ("limit", "expected"), [({"x_max": 3}, [1, 0]), ({"C": 2, "Q": 1, "y_min": 5}, [0, 1])]
)
def test_violation_is_measured_on_the_plant(limit, expected):
    run = dmpc.simulate(exact(scalar(**limit)), 3, 2, plant=lambda x, u, t: [4, 2][int(t)])
    assert_allclose(run.violation, expected)


def test_terminal_rows_do_not_count_as_violations():
    net = scalar(u_min=-1, u_max=1)
    net.constrain("end", x={"s": 1}, upper=0.5, terminal=True)
    assert dmpc.simulate(exact(net, 5), 4, 2).violation.max() < 1e-7


def test_a_run_outlives_an_update_and_a_pickle():
    mpc = exact(scalar())
    run = dmpc.simulate(mpc, 8, 3)
    mpc.update(scalar(Q=100))
    assert pickle.loads(pickle.dumps(run)).cost == pytest.approx(21)


def test_pandas_csv_and_python_control_hold_the_same_numbers(tmp_path):
    run = dmpc.simulate(dmpc.MPC(carts(C=[1, 0], Qy=1), 5), X0, 6, y_ref={"left": [0, 1]})
    table, response = run.to_pandas(), run.to_response()
    assert_array_equal(table["right_x[1]"], run["right"].states[1])
    assert_array_equal(table["right_u[0]"], [*run.inputs[1], np.nan])
    assert_array_equal(table["left_y_ref[0]"], [0, 1, 1, 1, 1, 1, 1])
    assert_array_equal(response.inputs[:, :-1], run.inputs)
    assert_array_equal(response.outputs["right_y[0]"], run.states[2])

    run.to_csv(tmp_path / "run.csv")
    with open(tmp_path / "run.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == list(table) and rows[0]["status"] == "solved"
    for name in table.select_dtypes("number"):
        assert_array_equal([float(row[name] or "nan") for row in rows], table[name])


def test_names_and_units_are_in_tables_and_summaries_beside_the_numbered_labels():
    names = {"states": ["place", "speed"], "outputs": ["place"], "inputs": ["force"]}
    mpc = dmpc.MPC(carts(C=[1, 0], Qy=1, units={"place": "m", "force": "N"}, **names), 5)
    run = dmpc.simulate(mpc, X0, 3, y_ref=[1, 2])
    table, response = run.to_pandas(), run.to_response()
    for name, number in (
        ("right_place [m]", "right_x[0]"),
        ("right_speed", "right_x[1]"),
        ("right_place_y [m]", "right_y[0]"),
        ("right_force [N]", "right_u[0]"),
        ("right_place_y_ref [m]", "right_y_ref[0]"),
    ):
        assert_array_equal(table[name], table[number])
        assert number not in run.to_pandas(numbered=False)
    for label in ("right_speed", "right_x[1]"):
        assert_array_equal(response.states[label], run.states[3])
    assert "place -2 m, speed 0" in repr(run) and "force" in repr(mpc.plan)


def test_a_run_without_a_step_still_converts(tmp_path):
    with pytest.raises(dmpc.SolveError) as caught:
        dmpc.simulate(exact(scalar(u_min=-1, x_max=5)), 7, 3, x_ref=[1, 2])
    run = caught.value.run
    run.to_csv(tmp_path / "run.csv")
    assert (run.steps, run.cost, len(run.to_pandas()), len(run.to_response().time)) == (0, 0, 1, 1)
    assert len((tmp_path / "run.csv").read_text().splitlines()) == 2
    assert "Ended early" in run._repr_html_()


@pytest.fixture(scope="module")
def hostile():
    net = carts(HOSTILE_NAMES)
    net.constrain("<b>row</b>", x={"_under": [1, 0]}, u={"@sum": 1}, upper=9)
    mpc = dmpc.MPC(net, 3)
    return net, dmpc.simulate(mpc, np.ones(net.n_x), 2), mpc.plan


def test_names_stay_text_in_a_spreadsheet(hostile, tmp_path):
    _, run, _ = hostile
    run.to_csv(tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with open(tmp_path / "run.csv", newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert len(set(header)) == len(header) == len(rows[0])
    assert [name.replace("'", "") for name in header] == [
        name.replace("'", "") for name in run.to_pandas()
    ]
    assert not any(part[0] in "=+-@" for name in header for part in name.split(";"))
    assert run.to_response().nstates == len(set(run.to_response().state_labels))


def test_names_stay_text_in_displays(hostile):
    for shown in hostile:
        page = shown._repr_html_()
        tags = set(re.findall(r"<(\w+)", page))
        assert tags == {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
        for name in HOSTILE_NAMES:
            assert html.escape(name.replace("\n", r"\n")) in page
            assert name.replace("\n", r"\n") in repr(shown)


def test_displays_of_a_large_network_stay_short():
    net = carts([f"cart{k}" for k in range(300)])
    for k in range(50):
        net.constrain(f"row{k}", u={f"cart{k}": 1}, upper=2)
    mpc = dmpc.MPC(net, 2)
    for shown in (net, dmpc.simulate(mpc, np.ones(600), 1), mpc.plan):
        assert "290 more" in repr(shown) and len(repr(shown)) < 2000


def test_an_infeasible_plan_shows_its_conflicts():
    plan = exact(scalar(u_min=-1, x_max=5)).solve(7)
    assert plan.conflicts and all(str(conflict) in repr(plan) for conflict in plan.conflicts)

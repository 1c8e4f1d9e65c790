"""DC optimal power flow against published optima, another solver and cases worked by hand."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import dmpc
import plants
from tests.support.power_cases import branch, bus, case_text, cost, gen, optimum, random_case

DATA = Path(__file__).parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.exists(), reason="the PGLib cases are not here")

# The cheap generator fills the line with 60 MW, and the dear one gives the other 40.
TWO = {
    "bus": [bus(10, kind=3), bus(35, 90, shunt=10)],
    "gen": [gen(10, 200), gen(35, 200)],
    "gencost": [cost(10, c0=7), cost(30)],
    "branch": [branch(10, 35, rating=60)],
}


@pytest.fixture
def write(tmp_path):
    def write(**tables):
        (tmp_path / "case.m").write_text(case_text(**TWO | tables))
        return tmp_path / "case.m"

    return write


@needs_data
@pytest.mark.parametrize("path", sorted(DATA.glob("pglib/*.m")), ids=lambda path: path.stem)
def test_pglib_cases_reach_their_optima(path):
    wanted = json.loads((DATA / "optima.json").read_text())[path.stem]
    result, flow = dmpc.solve(plants.dc_opf(path)), plants.power_flow(path)
    if wanted is None:
        assert result.status == flow.status == "infeasible"
        assert "the angle limit of line" in str(flow) and "load at bus" in str(flow)
    else:
        assert result.status == flow.status == "solved"
        assert [result.objective, flow.cost] == approx([wanted, wanted], rel=1e-5)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize(("count", "seed"), [(5, 0), (20, 1), (60, 2), (2000, 3)])
def test_generated_cases_agree_with_piqp(write, count, seed, quadratic):
    case = random_case(count, seed, quadratic)
    flow, (wanted, prices) = plants.power_flow(write(**case)), optimum(case)
    assert flow.cost == approx(wanted, rel=1e-6)
    assert_allclose(list(flow.prices.values()), prices, atol=1e-2)
    assert sum(flow.dispatch.values()) == approx(sum(row[2] for row in case["bus"]))
    assert flow.congested or count < 60


def test_dispatch_prices_and_congestion(write):
    flow = plants.power_flow(write())
    assert flow.cost == approx(1807)
    assert flow.dispatch == approx({1: 60, 2: 40}) and flow.flows == approx({1: 60})
    assert flow.prices == approx({10: 10, 35: 30})
    assert "line 1 (bus 10 to 35): 60.00 MW, at its rating of 60 MW" in str(flow)
    problem = plants.dc_opf(write())
    assert dmpc.solve(problem).nu[problem.equalities("bus 35")] == approx([30], rel=1e-5)


@pytest.mark.parametrize(
    ("line", "convention", "carried"),
    [
        (branch(10, 35), "pglib", 100),
        (branch(10, 35, angles=(0, 0)), "pglib", 100),
        (branch(10, 35, angles=()), "pglib", 100),
        (branch(10, 35, rating=np.inf, angles=(-np.inf, np.inf)), "pglib", 100),
        (branch(35, 10, angles=(0, 30)), "pglib", 0),
        (branch(35, 10, angles=(-2, 30)), "pglib", 1000 * np.radians(2)),
        (branch(10, 35, x=-0.1, angles=(-2, 1)), "pglib", 1000 * np.radians(2)),
        (branch(10, 35, x=0, r=0.1), "pglib", 0),
        (branch(10, 35, r=0.1, tap=4, shift=1, angles=(-3, 3)), "pglib", 500 * np.radians(3)),
        (branch(10, 35, r=0.1, tap=4, shift=1, angles=(-3, 3)), "matpower", 250 * np.radians(2)),
        (branch(10, 35, r=0.1, angles=(-3, 3)), "matpower", 1000 * np.radians(3)),
    ],
)
def test_what_a_line_carries(write, line, convention, carried):
    flow = plants.power_flow(write(branch=[line]), convention)
    assert flow.dispatch[1] == approx(carried, abs=1e-4)
    assert ("angle limit" in str(flow)) == (carried < 100 and line[3] != 0)


def test_parts_out_of_service_and_reactive_costs_are_dropped(write):
    path = write(
        bus=[bus(7, 500, kind=4), *TWO["bus"]],
        gen=[gen(35, 200, status=0), gen(7, 200), *TWO["gen"]],
        gencost=[cost(1, -1, 99), cost(1, c0=99), *TWO["gencost"], *[cost(5, c0=99)] * 4],
        branch=[branch(10, 35, x=0, status=0), branch(7, 35), *TWO["branch"]],
        dcline=[[10, 35, 0, 10, 10]],
    )
    flow = plants.power_flow(path)
    assert flow.cost == approx(1807) and flow.dispatch == approx({3: 60, 4: 40})
    assert list(flow.congested) == [3] and list(flow.prices) == [10, 35]


def test_islands_with_and_without_a_generator_or_a_reference(write):
    path = write(
        bus=[*TWO["bus"], bus(1), bus(2, 5), bus(3), bus(4, kind=3), bus(5), bus(6, 2)],
        gen=[*TWO["gen"], gen(1, 50), gen(6, 50)],
        gencost=[*TWO["gencost"], cost(2), cost(3)],
        branch=[*TWO["branch"], branch(1, 2), branch(3, 4)],
    )
    flow = plants.power_flow(path)
    assert [flow.cost, dmpc.solve(plants.dc_opf(path)).objective] == approx([1823, 1823])
    assert_allclose(list(flow.prices.values()), [10, 30, 2, 2, np.nan, np.nan, np.nan, 3], 1e-6)


def test_two_reference_buses_fix_the_flow_between_them(write):
    path = write(bus=[bus(10, kind=3, angle=1), bus(35, 100, kind=3)])
    assert plants.power_flow(path).flows[1] == approx(0, abs=1e-5)
    assert plants.power_flow(path, "matpower").flows[1] == approx(1000 * np.radians(1))


@pytest.mark.parametrize(
    ("low", "high", "output", "price"),
    [
        (0, 200, 70, 1160),
        (80, 200, 80, 1560),
        (-np.inf, np.inf, 70, 1160),
        (35, 50, 50, 760),
        (20, 20, 20, 260),
        (0, 15, 15, 210),
    ],
)
def test_piecewise_linear_costs(write, low, high, output, price):
    curve = [1, 0, 0, 4, 10, 160, 30, 360, 70, 1160, 75, 1360]  # 10, 20 and 40 $/MWh
    path = write(
        gen=[gen(10, high, low), gen(35, 200)],
        gencost=[curve, [2, 0, 0, 2, 30, 0] + [0] * 6],
        branch=[branch(10, 35)],
    )
    flow = plants.power_flow(path)
    assert flow.dispatch[1] == approx(output) and flow.cost == approx(price + 30 * (100 - output))


def test_a_straight_cost_with_rounded_points_counts_as_convex(write):
    curve = [1, 0, 0, 3, 59, 1180, 59.33333, 1186.66667, 60, 1200]
    assert plants.power_flow(write(gencost=[curve, cost(30) + [0] * 3])).cost == approx(2400)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (
            {"bus": [*TWO["bus"], bus(4, 5)]},
            ["island of bus 4 has a load of 5 MW, but no generator"],
        ),
        ({"gen": [gen(10, 30), gen(35, 50)]}, ["at most 80 MW: 20 MW short"]),
        ({"gen": [gen(10, 200, 70), gen(35, 200, 50)]}, ["at least 120 MW"]),
        (
            {"gen": [gen(10, 200), gen(35, 25)]},
            [
                "load at bus 35",
                "rating of line 1 (bus 10 to 35), 60 MW (needs 15 MW more)",
                "Pmax of generator 2 at bus 35, 25 MW (needs 15 MW more)",
            ],
        ),
        (
            {"gen": [gen(10, 200, 70), gen(35, 200)]},
            ["Pmin of generator 1 at bus 10, 70 MW (needs 10 MW less)"],
        ),
        (
            {"gen": [gen(10, 200), gen(35, 0)], "branch": [branch(35, 10, angles=(-5, 9))]},
            ["angle limit of line 1 (bus 35 to 10), -5° (needs 0.7296° more)"],
        ),
        ({"gen": [], "gencost": [], "branch": []}, ["bus 35 has a load of 100 MW"]),
    ],
)
def test_infeasible_cases_are_explained(write, tables, words):
    path = write(**tables)
    flow = plants.power_flow(path)
    assert flow.status == dmpc.solve(plants.dc_opf(path)).status == "infeasible"
    assert not flow.dispatch and all(word in str(flow) for word in words), flow


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"bus": [bus(10), bus(35), bus(10)]}, "line 7: bus: this bus number is used twice"),
        ({"bus": [bus(10), bus(35.5)]}, "whole number"),
        ({"bus": [bus(10), bus(35, kind=5)]}, "bus type"),
        ({"bus": [bus(10), bus(35, np.nan)]}, "line 6: bus: Pd must be a finite"),
        ({"bus": [bus(10), bus(35, np.inf)]}, "Pd must be a finite"),
        ({"bus": []}, "no bus in service"),
        ({"bus": [bus(k) for k in range(20_001)]}, "20,001 buses; the limit is 20,000"),
        ({"gen": [gen(10, 1), gen(36, 1)]}, "line 10: gen: bus 36 is not in the bus table"),
        ({"gen": [gen(10, 1), gen(35, 1, 2)]}, "Pmin is above Pmax"),
        ({"gen": [gen(10, 1)[:9]] * 2}, "gen needs at least 10 columns"),
        ({"gencost": [cost(1)] * 3}, "gen has 2 rows, but gencost has 3"),
        ({"gencost": [cost(1), cost(1, -1)]}, "line 14: gencost: the cost is not convex"),
        ({"gencost": [cost(1), cost(np.nan)]}, "cost must be finite"),
        ({"gencost": [[2, 0, 0, 4, 1, 1, 1, 1]] * 2}, "degree above 2"),
        ({"gencost": [[2, 0, 0, 3, 1, 1]] * 2}, "fewer values than n"),
        ({"gencost": [[3, 0, 0, 2, 1, 1]] * 2}, "cost model"),
        ({"gencost": [[1, 0, 0, 3, 0, 0, 1, 5, 2, 6]] * 2}, "piecewise-linear cost is not convex"),
        ({"gencost": [[1, 0, 0, 2, 5, 0, 1, 5]] * 2}, "rising order"),
        ({"branch": [branch(10, 35, x=0)]}, "line 17: branch: zero impedance"),
        ({"branch": [branch(10, 10)]}, "to itself"),
        ({"branch": [branch(10, 9)]}, "bus 9 is not in the bus table"),
        ({"branch": [branch(10, 35, rating=-1)]}, "rateA"),
        ({"branch": [branch(10, 35, angles=(5, -5))]}, "angmin is above angmax"),
        ({"branch": [branch(10, 35, angles=(5,))]}, "without angmax"),
        ({"dcline": [[10, 35, 1, 10, 10]]}, "DC lines are not supported"),
        ({"A": [[1, 0, 0, 0]]}, "user-defined constraints"),
    ],
)
def test_a_faulty_or_unsupported_case_is_refused_by_name(write, tables, message):
    with pytest.raises(ValueError, match=rf"case\.m: .*{message}"):
        plants.dc_opf(write(**tables))


def test_bad_arguments(write):
    with pytest.raises(ValueError, match="convention"):
        plants.dc_opf(write(), "ac")
    with pytest.raises(TypeError, match="path"):
        plants.dc_opf(0)

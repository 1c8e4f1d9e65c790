"""Designed terminal ingredients, judged by dense algebra, linear programs and the closed loop."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, eigvalsh
from scipy.optimize import linprog

import dmpc
import plants
from tests.support.control_cases import dense, random_network, updated


def supplied_chain():
    net = plants.mass_chain(4)
    net.constrain("supply", u=dict.fromkeys(net.names, 1), upper=0.3)
    net.constrain("gap", x={"mass1": [1, 0], "mass2": [-1, 0]}, lower=-2.5, upper=2.5)
    net.penalize("spring", x={"mass2": [1, 0], "mass3": [-1, 0]}, weight=5)
    net.penalize("share", u={"mass1": 1, "mass4": -1}, weight=2)
    return net


def wide_subsystem():
    rng = np.random.default_rng(0)
    net = dmpc.Network(dt=1)
    net.add("wide", 0.3 * rng.standard_normal((6, 6)), rng.standard_normal((6, 2)), u_max=1)
    return net


CASES = {
    "chain": lambda: plants.mass_chain(5),
    "grid": lambda: plants.mass_grid(9),
    "power": lambda: plants.power_network(2),
    "tanks": lambda: updated(plants.quadruple_tank("non-minimum"), S=0),
    "platoon": lambda: plants.platoon(4),
    "aircraft": plants.afti16,
    "coupled rows": supplied_chain,
    "wide": wide_subsystem,
}


def stacked(net, field, default, size):
    parts = [(net[name][field], net._subsystems[name]) for name in net.names]
    return [np.full(getattr(p, size), default) if v is None else v for v, p in parts]


def weight(net, field, default, size):
    return block_diag(
        *(np.diag(w) if w.ndim == 1 else w for w in stacked(net, field, default, size))
    )


def joint(net, name):
    """A constraint's or penalty's rows on (x, u)."""
    fields = net[name]
    rows = len(next(iter((fields["x"] or fields["u"]).values())))
    blocks = [
        fields[kind].get(member, np.zeros((rows, getattr(part, f"n_{kind}"))))
        for kind in "xu"
        for member, part in net._subsystems.items()
    ]
    return np.hstack(blocks)


def check_decrease(net, design):
    A, B, C, _ = dense(net)
    K = design.gain.toarray()
    F, both = A + B @ K, np.vstack([np.eye(net.n_x), K])
    Q = block_diag(*(np.diag(part.state_weight) for part in net._subsystems.values()))
    step = Q + K.T @ weight(net, "R", 1.0, "n_u") @ K
    step += (C @ F).T @ weight(net, "Qy", 0.0, "n_y") @ C @ F
    for name in net._joint:
        if "weight" in net[name]:
            rows = joint(net, name) @ both @ (np.eye(net.n_x) if net[name]["u"] else F)
            step += rows.T @ np.diag(net[name]["weight"]) @ rows
    P = weight(design.network, "P", np.nan, "n_x")
    unit = np.outer(*2 * [P.diagonal() ** -0.5])
    largest = eigvalsh(step * unit, (P - F.T @ P @ F) * unit)[-1]
    assert design.decrease > 1
    assert 1 / largest == pytest.approx(design.decrease, rel=0.006)


def check_sets(net, design):
    A, B, C, _ = dense(net)
    K = design.gain.toarray()
    H = np.vstack([joint(design.network, f"{name} terminal set") for name in net.names])
    H = H[:, : net.n_x]

    def support(directions):
        sides = np.vstack([H, -H]) * design.reach
        bounds = {"A_ub": sides, "b_ub": np.ones(len(sides)), "bounds": (None, None)}
        return np.array([-linprog(row * design.reach, **bounds).fun for row in directions])

    assert support(H @ (A + B @ K)).max() == pytest.approx(design.contraction, abs=1e-6)
    assert design.contraction < 1
    shares = []
    for kind, rows in (("x", np.eye(net.n_x)), ("u", K), ("y", C)):
        low, high, centre = (
            np.concatenate(stacked(net, f"{kind}_{field}", default, f"n_{kind}"))
            for field, default in (("min", -np.inf), ("max", np.inf), ("op", 0.0))
        )
        shares += list(support(rows) / np.minimum(high - centre, centre - low))
    for name in net._joint:
        if "upper" in net[name]:
            room = np.minimum(net[name]["upper"], -net[name]["lower"])
            shares += list(support(joint(net, name) @ np.vstack([np.eye(net.n_x), K])) / room)
    assert 0.999 < max(shares) <= 1


def check_cost_falls(design, x, horizon, steps=12, **targets):
    net = design.network
    mpc = dmpc.MPC(net, horizon, tol=1e-7)
    costs = []
    for _ in range(steps):
        mpc.step(x, **targets)
        x = mpc.plan.states[:, 1]
        costs.append(mpc.plan.cost)
    assert (np.diff(costs) < 1e-9 * costs[0]).all()
    assert costs[-1] < 0.5 * costs[0]


@pytest.mark.parametrize("case", CASES)
def test_ingredients_hold_on_the_coupled_network(case):
    net = CASES[case]()
    design = dmpc.design_terminal(net)
    check_decrease(net, design)
    check_sets(net, design)
    assert all(net[name]["P"] is None for name in net.names if case != "aircraft")
    centre = np.concatenate(stacked(net, "x_op", 0.0, "n_x"))
    share = np.random.default_rng(0).uniform(-0.3, 0.3, net.n_x)
    check_cost_falls(design, centre + share * np.minimum(design.reach, 2), horizon=3, steps=20)


def test_the_cost_falls_from_far_outside_the_sets():
    net = plants.mass_chain(6)
    design = dmpc.design_terminal(net)
    start = plants.start(net)
    assert (np.abs(start) > 3 * design.reach).any()
    check_cost_falls(design, start, horizon=20, steps=30)


def test_about_another_steady_state():
    net = plants.power_network()
    d = np.array([0.15, -0.15, 0.12, 0.28])
    targets = {"x_ref": np.kron(d, [0, 0, 1, 1]), "u_ref": d, "d": d}
    design = dmpc.design_terminal(dmpc.design_terminal(net).network, **targets)
    assert len(design.network._joint) == 4
    check_cost_falls(design, np.zeros(16), horizon=4, **targets)


@pytest.mark.parametrize("seed", range(2))
def test_random_networks_in_any_units(seed):
    reaches = []
    for spread in (0, 5):
        net, x_unit, *_ = random_network(seed, size=4, coupling=0.02, spread=spread)
        for name, unit in zip(net.names, stacked(net, "R", 1.0, "n_u"), strict=True):
            net.update(name, u_min=-(unit**-0.5), u_max=unit**-0.5)
        design = dmpc.design_terminal(net)
        check_decrease(net, design)
        reaches.append(design.reach / x_unit)
    check_sets(net, design)
    assert_allclose(*reaches, rtol=1e-4)


def test_costs_alone_where_no_sets_are_found():
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    net = pair(0.09 * turn, A=0.9 * turn, B=None, x_max=1)
    with pytest.raises(ValueError, match=r"no local sets.*sets=False"):
        dmpc.design_terminal(net)
    design = dmpc.design_terminal(net, sets=False)
    assert design.contraction is None
    assert design.network._joint.keys() == net._joint.keys()
    check_decrease(net, design)


def test_one_free_subsystem_gets_its_riccati_cost():
    net = dmpc.Network(dt=1)
    net.add("cart", A=1, B=1)
    P = dmpc.design_terminal(net).network["cart"]["P"]
    assert P[0] == pytest.approx((1 + 5**0.5) / 2, rel=0.02)


def pair(coupling=None, **fields):
    net = dmpc.Network(dt=1)
    for name in "ab":
        net.add(name, **({"A": 0.9, "B": 1} | fields))
    if coupling is not None:
        net.couple(source="a", target="b", A=coupling)
        net.couple(source="b", target="a", A=coupling)
    return net


@pytest.mark.parametrize(
    ("net", "arguments", "message"),
    [
        (pair(du_min=0), {}, r"strictly inside.*'a' has du\[0\] = 0"),
        (pair(u_price=1), {}, "prices, and subsystem 'a'"),
        (pair(u_min=0), {}, r"strictly inside.*'a' has u\[0\] = 0, and u_min is 0"),
        (pair(), {"x_ref": [0, 1]}, "'b' keeps moving"),
        (pair(A=1.2, B=None), {}, "no gain stabilises subsystems 'a', 'b'"),
        (pair(0.5, B=None), {}, "couplings are too strong"),
        (pair(delay=300), {}, "'a' has 301 states"),
        (plants.quadruple_tank(dt=0), {}, "sample"),
    ],
)
def test_says_why_there_are_none(net, arguments, message):
    with pytest.raises(ValueError, match=message):
        dmpc.design_terminal(net, **arguments)

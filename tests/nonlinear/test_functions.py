"""Values and derivatives of users' functions, however they are written."""

import math

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from dmpc.dynamics.functions import Functions
from dmpc.dynamics.operations import OPERATIONS, REWRITTEN
from dmpc.dynamics.placement import Places
from dmpc.dynamics.term import DynamicsError, make_term, sampled_term

RANDOM = np.random.default_rng(0)
W, V = RANDOM.normal(size=(5, 3)), RANDOM.normal(size=(2, 5))
SPLINE = CubicSpline([-3, -1, 0, 1, 3], [0, 1, 0.5, 2, 1])


def functions(f, params=({},), sizes=(2, 1, 0), period=0.0, steps=1):
    """One subsystem for each set of params. Their signals follow each other."""
    terms, places, (n, m, k) = {}, {}, sizes
    for number, own in enumerate(params):
        term, at = make_term("here", f, own, sizes), number * sum(sizes)
        terms[f"s{number}"] = {None: sampled_term(term, (None,) * 3, period) if period else term}
        edges = np.cumsum([at, n, m, k]).tolist()
        places[f"s{number}"] = Places(*map(range, edges, edges[1:]))
    return Functions(
        terms, places, np.zeros(len(params) * sum(sizes)), steps, len(params) * sum(sizes)
    )


def evaluate(phi, signals, tolerance=1e-8):
    """The value (states, columns) and the dense Jacobian (states, signals, columns)."""
    phi.verify(signals)
    value, entries = phi(signals, True, tolerance)
    jacobian = np.zeros((len(signals), *signals.shape))
    np.add.at(jacobian, (phi.rows, phi.columns), entries)
    order = phi.states.argsort()
    return value[order], jacobian[phi.states[order]]


def untraceable(f):
    return lambda x, u, d, **params: f(x.astype(float), u, d, **params)


def central(f, z, h=1e-6):
    return np.transpose([(f(z + step) - f(z - step)) / (2 * h) for step in h * np.eye(len(z))])


def branches(x, u, d, gain):
    if x[0] > 0.2:
        return np.array([x[1], gain * u[0]])
    if gain > 1 and x[1] < 0:
        return np.array([max(x[0], u[0], -0.5), 1.0])
    return -x


def filled(x, u, d, gain):
    rate = np.zeros(2)
    rate[0] = math.sin(x[1]) * gain
    rate[1] += math.atan2(x[0], 2.0) + u[0]
    return rate


def mutating(x, u, d, gain):
    x *= gain
    x[0] += u[0] ** 2
    u[:] = 0
    return x


def catching(x, u, d, gain):
    try:
        first = float(x[0])
    except Exception:
        first = 0.0
    return [first * gain, x[1]]


def iterating(x, u, d, gain):
    root = 1.0
    while abs(root**2 - (2 + x[0] ** 2)) > 1e-14:
        root = (root + (2 + x[0] ** 2) / root) / 2
    return [root, gain * u[0]]


# name: the function, and whether all points take one call
STYLES = {
    "branches": (branches, True),
    "filled": (filled, True),
    "mutating": (mutating, True),
    "sum": (lambda x, u, d, gain: x * np.sum(x) + gain * u + d.sum(), True),
    "max": (lambda x, u, d, gain: x / (3 + np.max(x)) + gain * u.min(), True),
    "norm": (lambda x, u, d, gain: -gain * x * np.linalg.norm(x) + x @ x * u, True),
    "where": (
        lambda x, u, d, gain: np.where(x > 0, np.sqrt(x), gain * x) + np.clip(u, -0.5, 0.5),
        True,
    ),
    "mask": (lambda x, u, d, gain: ((x > 0) & (u < gain)) * x**2 + (x[0] < 0) * u, True),
    "any": (lambda x, u, d, gain: gain * x if np.any(x > 0.5) else x * u, True),
    "table": (lambda x, u, d, gain: gain * np.interp(x + u, [-1, 0, 1], [2, 0, 1]), True),
    "learned": (lambda x, u, d, gain: gain * V @ np.tanh(W @ np.concatenate([x, u])), True),
    "relu": (lambda x, u, d, gain: V @ np.maximum(W @ np.hstack([x, u[0]]) + gain, 0), True),
    "column": (lambda x, u, d, gain: np.array([[x[1]], [gain * u[0] ** 3]], dtype=float), True),
    "spline": (lambda x, u, d, gain: gain * SPLINE(x + u), False),
    "solve": (lambda x, u, d, gain: np.linalg.solve([[3, x[0]], [gain, 4]], x * u), False),
    "catching": (catching, False),
    "iterating": (iterating, False),
    "by type": (lambda x, u, d, gain: x * (gain if isinstance(x[0], float) else 7), False),
}


@pytest.mark.parametrize("style", STYLES)
def test_a_function_gives_what_its_plain_calls_give(style):
    (f, traced), gains = STYLES[style], (0.5, 1.5, 2.5)
    signals = np.random.default_rng(1).normal(size=(9, 12))
    phi, before = functions(f, [{"gain": gain} for gain in gains], steps=12), signals.copy()
    value, jacobian = evaluate(phi, signals)
    assert (signals == before).all()
    assert len(phi.untraced()) == (not traced)
    for k, gain in enumerate(gains):

        def plain(z, gain=gain):
            with np.errstate(invalid="ignore"):
                return np.ravel(f(z[:2].copy(), z[2:].copy(), z[:0], gain))

        for t, z in enumerate(signals[3 * k : 3 * k + 3].T):
            assert_allclose(value[2 * k : 2 * k + 2, t], plain(z), rtol=1e-12, atol=1e-14)
            own = jacobian[2 * k : 2 * k + 2, 3 * k : 3 * k + 3, t]
            assert_allclose(own, central(plain, z), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", sorted(n for n in {*OPERATIONS, *REWRITTEN} if hasattr(np, n)))
def test_each_operation_and_its_derivative(name):
    function = getattr(np, name)
    count = getattr(function, "nin", 3)

    def plain(z):
        z = z > 0.5 if name in ("bitwise_and", "bitwise_or", "invert") else z
        return np.ravel(function(*z[:count])) * 1.0

    phi = functions(lambda x, u, d: plain(np.concatenate([x, u])), sizes=(1, 2, 0))
    signals = np.random.default_rng(2).uniform(0.1, 0.9, (3, 6))
    value, jacobian = evaluate(phi, signals)
    assert not phi.untraced()
    for t, z in enumerate(signals.T):
        assert_allclose(value[:, t], plain(z), rtol=1e-13)
        assert_allclose(jacobian[:, :, t], central(plain, z), rtol=1e-6, atol=1e-8)


def test_the_calls_do_not_grow_with_subsystems_and_steps():
    calls = []

    def f(x, u, d, mass):
        calls.append(1)
        return np.array([x[1], (u[0] - np.sin(x[0])) / mass])

    phi = functions(f, [{"mass": 1 + 0.1 * k} for k in range(50)], period=0.1, steps=30)
    evaluate(phi, np.ones((150, 30)))
    assert len(calls) == 2  # the trace and its check


def test_closures_of_one_form_share_a_tape_and_zeros_stay_out_of_the_pattern():
    def closure(mass):
        return lambda x, u, d: np.array([x[1] + 0 * u[0], np.sin(x[0]) / mass])

    terms = {f"s{k}": {None: make_term("", closure(k + 2.0), None, (2, 1, 0))} for k in range(3)}
    places = {
        f"s{k}": Places(range(3 * k, 3 * k + 2), range(3 * k + 2, 3 * k + 3), range(0))
        for k in range(3)
    }
    phi = Functions(terms, places, np.zeros(9), 1, 9)
    assert len(phi._chunks) == 1 and len(phi.rows) == 6
    assert_allclose(evaluate(phi, np.ones((9, 1)))[0][1::2, 0], np.sin(1) / np.array([2, 3, 4]))


def test_a_variable_that_changes_outside_the_function_is_noticed():
    gain = [0.0]
    phi, signals = functions(lambda x, u, d: x + gain[0] * u), np.ones((3, 1))
    assert_allclose(evaluate(phi, signals)[1][:, 2], 0)
    gain[0] = 2.0
    assert_allclose(evaluate(phi, signals)[1][:, 2], 2)
    assert not phi.untraced()


@pytest.mark.parametrize("at", [0.0, 1e-17, 0.3, -2.0])
@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1.0, 1e5, 1e9])
def test_differences_are_accurate_in_any_units(unit, at):
    def f(x, u, d):
        a, b = x[0] / unit, x[1]
        return np.array([unit * (np.sin(a) + b * np.exp(a)), 5 + np.tanh(a) + u[0] - 5])

    signals = np.array([[at * unit], [0.7], [0.0]])
    exact, found = (evaluate(functions(g), signals)[1] for g in (f, untraceable(f)))
    assert_allclose(found, exact, rtol=1e-4, atol=0)


def test_differences_of_a_model_in_single_precision():
    def f(x, u, d, kind=np.float32):
        return x + V.astype(kind) @ np.tanh(W.astype(kind) @ np.append(x, u).astype(kind))

    signals = np.random.default_rng(3).normal(size=(3, 20))
    exact = evaluate(functions(lambda x, u, d: f(x, u, d, float)), signals)[1]
    assert_allclose(evaluate(functions(f), signals)[1], exact, atol=3e-3)


@pytest.mark.parametrize("form", [lambda f: f, untraceable])
def test_slopes_stay_finite_at_the_edge_of_a_root(form):
    phi = functions(form(lambda x, u, d: np.array([np.sqrt(np.maximum(x[0], 0)), np.sqrt(x[1])])))
    jacobian = evaluate(phi, np.array([[-1.0, 0.0], [4.0, 0.0], [0.0, 0.0]]))[1]
    assert_allclose(jacobian[:, :2, 0], [[0, 0], [0, 0.25]], rtol=1e-8)
    assert np.isfinite(jacobian).all() and (jacobian[:, :2, 1].diagonal() > 1).all()


@pytest.mark.parametrize("form", ["nlsys", "SX", "MX", "interpolant"])
def test_systems_and_casadi_functions(form):
    def f(x, u, d, gain):
        return [x[1] * d[0], gain * x[0] / (1 + x[1] ** 2) + u[0] ** 2]

    if form == "nlsys":
        given = control.nlsys(
            lambda t, x, u, p: f(x, u[:1], u[1:], p["gain"]), states=2, inputs=2, params={"gain": 9}
        )
    else:
        ca = pytest.importorskip("casadi")
        symbol = ca.SX.sym if form == "SX" else ca.MX.sym
        names = {"x": 2, "u": 1, "d": 1, "gain": 1}
        x, u, d, gain = arguments = [symbol(name, size) for name, size in names.items()]
        if form == "interpolant":
            d = ca.interpolant("same", "linear", [[-9.0, 9.0]], [-9.0, 9.0])(d)
        given = ca.Function("f", arguments, [ca.vertcat(*f(x, u, d, gain))], list(names), ["y"])
    signals, params = np.random.default_rng(4).normal(size=(8, 3)), [{"gain": 2.0}, {"gain": 3.0}]
    ours, theirs = (functions(g, params, (2, 1, 1)) for g in (f, given))
    for expected, found in zip(evaluate(ours, signals), evaluate(theirs, signals), strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
    assert form == "interpolant" or not theirs.untraced()


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, u, d: x if x[0] < 1 else 1 // 0, "raised ZeroDivisionError"),
        (
            lambda x, u, d: x[: 1 + int(x[0] < 1)],
            r"must return shape \(2,\), but returned shape \(1,\)",
        ),
        (lambda x, u, d: x if x[0] < 1 else None, "must return real numbers"),
        (lambda x, u, d: x if x[0] < 1 else x * 1j, "must return real numbers"),
        (lambda x, u, d: x if x[0] < 1 else [x[0], u], "returned entries of unequal shapes"),
    ],
)
def test_a_fault_names_the_subsystem_and_the_point(f, message):
    signals = np.array([[0, 0, 0, 2, 0.5, -3.0]]).T
    with pytest.raises(DynamicsError, match=rf"'s1': at x = \[2, 0.5\], u = \[-3\], f {message}"):
        evaluate(functions(f, [{}, {}]), signals)


def test_a_system_that_reads_the_time_is_refused():
    system = control.nlsys(lambda t, x, u, p: x * (t > 1), states=2, inputs=1)
    with pytest.raises(DynamicsError, match="TimeIsNotAvailable"):
        evaluate(functions(system), np.ones((3, 1)))

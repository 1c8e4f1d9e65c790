"""The integrator, against SciPy's and against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from tests.nonlinear.test_functions import central, evaluate, functions


def van_der_pol(x, u, d, mu):
    return np.array([x[1], mu * ((1 - x[0] ** 2) * x[1] - x[0]) + u[0]])


def robertson(x, u, d):
    slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return np.array([u[0] - slow, slow - fast, fast])


def reactor(x, u, d):
    rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return np.array([1 - x[0] - rate, 350 - x[1] + 209 * rate + 2.09 * (u[0] - x[1])])


CASES = {
    "mild": (van_der_pol, {"mu": 1.0}, [1.5, -1.0, 0.3], 0.1),
    "long": (van_der_pol, {"mu": 2.0}, [1.5, -1.0, 0.3], 3.0),
    "stiff": (van_der_pol, {"mu": 1e5}, [2.0, 0.0, 0.3], 0.3),
    "stiff on the way": (robertson, {}, [1.0, 0.0, 0.0, 0.001], 10.0),
    "ignition": (reactor, {}, [0.9, 360.0, 305.0], 0.3),
    "from zero": (lambda x, u, d: np.array([u[0], x[0] ** 2, x[1] ** 2]), {}, [0, 0, 0, 1.0], 1.0),
    "kelvin": (lambda x, u, d: np.array([-3 * np.sin(x[0] - u[0])]), {}, [1000.01, 1000], 0.25),
}


@pytest.mark.parametrize("case", CASES)
def test_values_and_derivatives_agree_with_scipy(case):
    f, params, z, period = CASES[case]
    z, n = np.array(z), len(z) - 1

    def flow(z):
        def rate(t, x):
            return f(x, z[n:], None, **params)

        return solve_ivp(rate, (0, period), z[:n], "LSODA", rtol=1e-12, atol=1e-15).y[:, -1]

    value, jacobian = evaluate(functions(f, [params], (n, 1, 0), period), z[:, None], 1e-6)
    assert_allclose(value[:, 0] - z[:n], flow(z) - z[:n], rtol=2e-5)
    expected = central(flow, z, 1e-6 if case != "stiff on the way" else 1e-7)
    largest = abs(expected).max(axis=1, keepdims=True)
    assert_allclose(jacobian[:, :, 0] / largest, expected / largest, atol=5e-4)


@pytest.mark.parametrize("seed", range(12))
def test_linear_systems_of_any_speed_and_units_also_at_rest(seed):
    random = np.random.default_rng(seed)
    basis, units = random.normal(size=(3, 3)) + 2 * np.eye(3), 10 ** random.uniform(-6, 6, 4)
    M = np.zeros((4, 4))
    M[:3, :3] = basis @ np.diag(-(10 ** random.uniform(-1, seed / 2, 3))) @ np.linalg.inv(basis)
    M[:3, 3] = random.normal(size=3)
    scaled, z = units[:, None] * M / units, np.c_[random.normal(size=4), np.zeros(4)]
    phi = functions(lambda x, u, d: scaled[:3] @ np.append(x, u), sizes=(3, 1, 0), period=1.0)
    value, jacobian = evaluate(phi, units[:, None] * z, 1e-6)
    assert_allclose(value / units[:3, None], expm(M)[:3] @ z, atol=1e-5)
    for column in range(2):
        assert_allclose(jacobian[:, :, column] * units / units[:3, None], expm(M)[:3], atol=1e-3)


def test_a_point_does_not_depend_on_the_others_in_its_batch():
    params = [{"mu": mu} for mu in (0.1, 30.0, 1e4)]
    signals = np.random.default_rng(0).uniform(1.5, 2, (9, 2))
    together = evaluate(functions(van_der_pol, params, period=0.2), signals)[0]
    for k, own in enumerate(params):
        alone = evaluate(functions(van_der_pol, [own], period=0.2), signals[3 * k : 3 * k + 3])[0]
        assert_allclose(together[2 * k : 2 * k + 2], alone, rtol=1e-9)


def test_a_solution_that_ends_is_nan_and_spoils_no_other():
    phi = functions(lambda x, u, d: np.array([x[0] ** 2, u[0] - np.sqrt(x[1])]), period=1.0)
    signals = np.array([[0.5, 2.0, 0.5], [4.0, 4.0, 0.1], [0.0, 0.0, -1.0]])
    value, entries = phi(signals, True, 1e-6)
    assert_allclose(value[:, 0], [1.0, 2.25], rtol=1e-5)
    assert np.isnan(value[:, 1:]).all()
    assert "'s0': at x = [2, 4], u = [0], f cannot be" in str(
        phi.undefined(signals, value, entries)
    )


def test_a_tank_runs_empty_and_fills_from_empty():
    phi = functions(lambda x, u, d: u - np.sqrt(np.maximum(x, 0)), sizes=(1, 1, 0), period=1.0)
    value, jacobian = evaluate(phi, np.array([[0.04, 0.0, 0.0], [0.0, 0.0, 1.0]]), 1e-6)
    root = np.sqrt(value[0, 2])
    assert_allclose(value[0, :2], 0, atol=1e-6)
    assert_allclose(-2 * (root + np.log(1 - root)), 1.0, rtol=1e-5)
    assert np.isfinite(jacobian).all()

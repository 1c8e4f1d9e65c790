"""Output feedback and offset-free control."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_are

import dmpc
import plants
from dmpc.comm.link import Link
from dmpc.estimation.observer import Estimator
from dmpc.horizon.targets import NO_TARGETS
from tests.support.control_cases import close_loop, dense, random_network, single, updated

BLIND = np.zeros((0, 1))


def gain_of(net, **tuning):
    """K, read from how a measurement moves the estimate."""
    estimator = Estimator(net, dmpc.Observer(x0=0, **tuning), False, Link())
    return np.array([estimator.begin(y, None, NO_TARGETS)[: net.n_x] for y in np.eye(net.n_y)]).T


def error_radius(net, gain):
    A, _, C, _ = dense(net)
    return np.abs(np.linalg.eigvals(A - A @ gain @ C)).max()


def relay(length):
    """A line of integrators, of which only the last is measured."""
    net = dmpc.Network(dt=1)
    for k in range(length):
        net.add(f"s{k}", A=1, B=1, C=1 if k == length - 1 else BLIND)
        if k:
            net.couple(source=f"s{k - 1}", target=f"s{k}", A=0.5)
    return net


def test_a_constant_load_leaves_an_offset_unless_offset_free():
    net = single(A=0.5, B=1)
    states, _ = close_loop(dmpc.MPC(net, 1), net, 60, load=1)
    assert states[0, -1] == pytest.approx(4 / 3, abs=1e-3)
    states, _ = close_loop(dmpc.MPC(single(A=0.5, B=1, E=1), 1), single(A=0.5, B=1, E=1), 60, d=[1])
    assert states[0, -1] == pytest.approx(2 / 3, abs=1e-3)
    for observer in (None, True):
        mpc = dmpc.MPC(net, 1, observer=observer, offset_free=True)
        states, inputs = close_loop(mpc, net, 60, load=1)
        assert_allclose([states[0, -1], inputs[0, -1]], [0, -1], atol=1e-4)


@pytest.mark.parametrize("phase", ["minimum", "non-minimum"])
def test_the_nonlinear_tanks_reach_their_references_from_two_levels(phase):
    net, plant = plants.quadruple_tank(phase), plants.quadruple_tank_plant(phase)
    misses = {}
    for offset_free in (False, True):
        mpc = dmpc.MPC(net, 50, observer=True, offset_free=offset_free)
        x = plants.start(net)
        y_ref = plant.output(0, x, [0, 0]) + np.array([1.0, 0.5])
        for _ in range(200):
            u = mpc.step(plant.output(0, x, [0, 0]), y_ref=y_ref)
            x = solve_ivp(plant.dynamics, (0, net.dt), x, args=(u,), rtol=1e-8).y[:, -1]
        misses[offset_free] = np.abs(plant.output(0, x, u) - y_ref).max()
    assert misses[True] < 1e-4 < 1e-3 < misses[False]


@pytest.mark.parametrize("seed", range(6))
def test_no_offset_under_mismatch_and_loads_in_any_units(seed):
    runs = []
    for spread in (0, 3):
        net, x_unit, u_unit, y_unit = random_network(seed, size=3, spread=spread)
        plant = net.copy()
        for name in net.names:
            plant.update(name, A=0.98 * net[name]["A"], B=1.03 * net[name]["B"])
        rng = np.random.default_rng(seed)
        load, y_ref, d = (rng.standard_normal(n) for n in (net.n_x, net.n_y, net.n_d))
        mpc = dmpc.MPC(net, 20, tol=1e-7, observer=True, offset_free=True)
        states, inputs = close_loop(mpc, plant, 150, load=load * x_unit, y_ref=y_ref * y_unit, d=d)
        assert_allclose(dense(plant)[2] @ states[:, -1] / y_unit, y_ref, atol=1e-4)
        runs.append(inputs / u_unit[:, None])
    assert_allclose(*runs, atol=1e-4 * np.abs(runs[0]).max())


@pytest.mark.parametrize("gain", [0.5, 2])
@pytest.mark.parametrize("observer", [None, True])
def test_the_default_tuning_bears_a_wrong_gain_on_an_unstable_plant(gain, observer):
    mpc = dmpc.MPC(single(A=1.3, B=1), 20, observer=observer, offset_free=True)
    states, _ = close_loop(mpc, single(A=1.3, B=gain), 200, load=1)
    assert states[0, -1] == pytest.approx(0, abs=1e-3)


def test_an_unmeasured_force_leaves_positions_and_speeds_right():
    net = updated(plants.mass_chain(4), C=[1, 0])
    force = np.array([0.2, -0.1, 0.0, 0.15])
    mpc = dmpc.MPC(net, 15, observer=True, offset_free=True)
    x_ref = np.tile([0.3, 0], 4)
    states, _ = close_loop(mpc, net, 120, load=dense(net)[1] @ force, x_ref=x_ref)
    assert_allclose(states[:, -1], x_ref, atol=1e-3)
    assert_allclose(mpc.plan.states[:, 0], states[:, -1], atol=1e-3)


def test_power_areas_take_up_loads_that_nobody_measures():
    net = updated(plants.power_network(), C=[1, 0, 0, 0])
    loads = np.array([0.15, -0.15, 0.12, 0.28])
    mpc = dmpc.MPC(net, 15, observer=True, offset_free=True)
    states, inputs = close_loop(mpc, net, 80, load=dense(net)[3] @ loads)
    assert_allclose(states[::4, -1], 0, atol=1e-4)
    assert_allclose(inputs[:, -1], loads, atol=1e-3)


def test_references_that_cannot_all_be_met_are_weighed():
    net = single(A=0.5, B=1, C=[[1], [1]], Qy=[3, 1])
    mpc = dmpc.MPC(net, 5, observer=True, offset_free=True)
    x = 0.0
    for _ in range(80):
        x = 0.5 * x + mpc.step([x, x + 1], y_ref=[0, 5])[0] + 2
    assert x == pytest.approx(1, abs=1e-3)  # the least of 3 x² + (x + 1 − 5)²


def test_preview_aims_column_by_column():
    net = single(A=0.5, B=1, E=1, Qy=1)
    y_ref, d = np.array([[0, 1, 1, 2.0]]), np.array([[0, 0, 1.0]])
    plain = dmpc.MPC(net, 6).solve([0], y_ref=y_ref, d=d, u_ref=[0, 0.5, -0.5, 0])
    aimed = dmpc.MPC(net, 6, offset_free=True).solve([0], y_ref=y_ref, d=d)
    assert_allclose(aimed.inputs, plain.inputs, atol=1e-3)


def test_a_right_first_estimate_gives_state_feedback():
    net, *_ = random_network(1)
    x, d = np.ones(net.n_x), np.ones(net.n_d)
    observed = dmpc.MPC(net, 8, tol=1e-7, observer=dmpc.Observer(x0=x))
    _, expected = close_loop(dmpc.MPC(net, 8, tol=1e-7), net, 10, x=x, d=d, observed=False)
    assert_allclose(close_loop(observed, net, 10, x=x, d=d)[1], expected, atol=1e-5)


def test_the_first_measurement_sets_what_it_can():
    mpc = dmpc.MPC(plants.quadruple_tank(), 5, observer=True, offset_free=True)
    assert_allclose(mpc.solve([5, 7]).states[:, 0], [10, 1.8, 14, 1.4])


def test_noise_levels_give_the_kalman_gain():
    A, C = np.array([[1, 0.1], [0, 1]]), np.array([[1.0, 0]])
    covariance = solve_discrete_are(A.T, C.T, np.diag([0.01, 0.2]) ** 2, 0.5**2)
    gain = gain_of(
        single(A=A, B=[0, 1], C=C), process_noise={"cart": [0.01, 0.2]}, sensor_noise=0.5
    )
    assert_allclose(gain, covariance @ C.T / (C @ covariance @ C.T + 0.25))
    assert_allclose(gain_of(single(A=A, B=[0, 1], C=C), gain=[0.5, 1]), [[0.5], [1]])


@pytest.mark.parametrize("length", [2, 4])
def test_a_subsystem_without_sensors_is_seen_through_others(length):
    net = relay(length)
    gain = gain_of(net)
    assert error_radius(net, gain) < 0.95
    assert np.count_nonzero(gain) == length


def test_gains_are_local_where_that_is_stable():
    net = updated(plants.mass_grid(16), C=[1, 0])
    gain = gain_of(net)
    assert_array_equal(gain != 0, np.kron(np.eye(16), [[1], [1]]))
    assert error_radius(net, gain) < 0.8


def test_a_large_network_needs_only_neighbours():
    net = dmpc.Network(dt=1)
    for k in range(400):
        net.add(f"hidden{k}", A=1.05, B=1, C=BLIND)
        net.add(f"seen{k}", A=0.5, C=1)
        net.couple(source=f"hidden{k}", target=f"seen{k}", A=1)
    estimator = Estimator(net, dmpc.Observer(), False, Link())
    A, _, C, _ = dense(net)
    x, memory = np.ones(800), estimator.begin(np.zeros(400), None, NO_TARGETS)
    for _ in range(60):
        memory = estimator.predict(estimator.correct(memory, C @ x), np.zeros(400), None)
        x = A @ x
    assert_allclose(memory[:800], x, rtol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_strongly_coupled_random_networks_get_a_stable_gain(seed):
    net, x_unit, _, y_unit = random_network(seed, coupling=0.4, radius=1.4, spread=4)
    gain = gain_of(net) * y_unit / x_unit[:, None]
    assert error_radius(random_network(seed, coupling=0.4, radius=1.4)[0], gain) < 0.995


def large_with_a_blind_integrator():
    net = updated(plants.mass_chain(310), C=[1, 0])
    net.add("drift", A=1, B=1, C=BLIND)
    return net


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: single(A=[[1, 1], [0, 1]], B=[0, 1], C=[0, 1]), "not detectable.*'cart'"),
        (lambda: single(A=np.diag([0.5, 1.3]), B=[1, 1], C=[1, 0]), r"not detectable.*= 1\.3"),
        (lambda: single(A=np.eye(2) * 1.1, B=np.eye(2), C=[1, 1]), "not detectable"),
        (lambda: updated(plants.power_network(), C=[0, 1, 0, 0]), "not detectable.*'area1'"),
        (large_with_a_blind_integrator, "'drift'.*not detectable.*600 states"),
    ],
)
def test_an_undetectable_model_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        dmpc.MPC(make(), 3, observer=True)


def test_a_hidden_stable_mode_is_no_fault():
    net = single(A=np.diag([1.2, 0.9999]), B=[1, 1], C=[1, 0])
    assert error_radius(net, gain_of(net)) == pytest.approx(0.9999)


@pytest.mark.parametrize(
    ("tuning", "message"),
    [
        ({"sensor_noise": 1}, "both process_noise and sensor_noise"),
        ({"process_noise": 1, "sensor_noise": 0}, "sensor_noise must be positive"),
        ({"process_noise": -1, "sensor_noise": 1}, "process_noise must not be negative"),
        ({"process_noise": [1, 2], "sensor_noise": 1}, "process_noise.*length 1"),
        ({"process_noise": {"kart": 1}, "sensor_noise": 1}, "no entry for subsystem 'cart'"),
        ({"process_noise": 1, "sensor_noise": 1, "gain": 1}, "not both"),
        ({"gain": 2.5}, "'cart' does not converge.*1.5"),
        ({"gain": [[1, 1]]}, r"gain must have shape \(1, 1\)"),
        ({"x0": np.nan}, "x0 must be finite"),
        ({"x0": [1, 2]}, "x0"),
        ({"load_rate": 2}, "load_rate"),
        ({"missing": "drop"}, "missing must be 'raise' or 'skip'"),
    ],
)
def test_bad_tuning_is_named(tuning, message):
    with pytest.raises(ValueError, match=message):
        dmpc.MPC(single(A=1, B=1), 3, observer=dmpc.Observer(**tuning)).step(0)


def test_offset_free_needs_a_weighted_output():
    net = single(A=np.eye(2) / 2, B=[1, 1], C=[1, 0], Q=[0, 1])
    with pytest.raises(ValueError, match="no output has a weight"):
        dmpc.MPC(net, 3, observer=True, offset_free=True)


def test_copies_continue_alike():
    net = updated(plants.mass_chain(30), C=[1, 0])
    mpc = dmpc.MPC(net, 5, observer=True, offset_free=True)
    x = close_loop(mpc, net, 5, load=0.01)[0][:, -1]
    twins = [pickle.loads(pickle.dumps(mpc)), copy.deepcopy(mpc), mpc]
    first, *others = (close_loop(twin, net, 3, x=x, load=0.01)[1] for twin in twins)
    assert_allclose(others, [first, first], atol=1e-12)


def test_an_update_keeps_the_estimates_of_those_that_stay():
    net = single(A=0.5, B=1)
    net.add("gone", A=0.5, B=1)
    observer = dmpc.Observer(x0={"gone": 1})
    mpc = dmpc.MPC(net, 3, observer=observer, offset_free=True)
    close_loop(mpc, net, 60, load=np.array([1, 2]))
    net.remove("gone")
    net.add("new", A=0.5, B=1)
    mpc.update(net)
    u = mpc.step([0, 3])
    assert u[0] == pytest.approx(-1, abs=1e-3)
    assert_allclose(mpc.plan.states[:, 0], [0, 3], atol=1e-3)


@pytest.mark.parametrize("x0", [{"cart": 1, "other": 2}, [1, 2]])
def test_the_first_estimate_follows_its_subsystems_through_updates(x0):
    net = single(A=0.5, B=1)
    net.add("other", A=0.5, B=1)
    mpc = dmpc.MPC(net, 3, observer=dmpc.Observer(x0=x0, process_noise=0, sensor_noise=1))
    mpc.step([0, 0])
    net.remove("cart")
    mpc.update(net)
    net.add("new", A=0.5, B=1, x_op=7)
    mpc.update(net)
    mpc.reset()
    assert_allclose(mpc.solve([0, 0]).states[:, 0], [2, 7], atol=1e-3)


def test_a_replacement_of_another_size_starts_from_its_first_measurement():
    net = single(A=0.5, B=1, C=1)
    observer = dmpc.Observer(process_noise=0.01, sensor_noise=1)
    mpc = dmpc.MPC(net, 3, observer=observer, offset_free=True)
    close_loop(mpc, net, 5, load=1)
    net.remove("cart")
    net.add("cart", A=[[1, 1], [0, 1]], B=[0, 1], C=[1, 0])
    mpc.update(net)
    assert_allclose(mpc.solve(50).states[:, 0], [50, 0], atol=1e-9)


@pytest.mark.parametrize("options", [{"observer": True}, {"offset_free": True}])
def test_a_right_model_is_no_surprise_to_the_estimator_when_it_changes(options):
    net = single(A=0.5, B=1)
    net.add("gone", A=0.9, B=1, E=1)
    net.couple(source="gone", target="cart", A=0.5, B=0.3, E=0.2)
    mpc = dmpc.MPC(net, 3, tol=1e-8, **options)
    x = dmpc.simulate(mpc, [1, 10], 3, d=1).states[0, -1]
    net.remove("gone")
    mpc.update(net)
    net.update("cart", B=2)
    mpc.update(net)
    plain = dmpc.MPC(net, 3, tol=1e-8)
    assert_allclose(*(dmpc.simulate(m, x, 4, reset=False).inputs for m in (mpc, plain)), atol=1e-6)


@pytest.mark.filterwarnings("ignore::dmpc.SolveWarning")
@pytest.mark.parametrize("options", [{"observer": True}, {"offset_free": True}])
def test_a_held_step_drops_one_outlier_and_believes_the_second(options):
    import control

    net = single(A=1, B=1, u_min=-1, u_max=1, x_max=5)
    for outliers in (1, 2):
        mpc = dmpc.MPC(net, 8, on_failure="hold", **options)
        block, measured = mpc.to_iosystem(), [0, *[100] * outliers, 0, 0, 0, 0]
        inputs = [mpc.step(x)[0] for x in measured]
        assert np.allclose(inputs, 0, atol=1e-6) == (outliers == 1)
        response = control.input_output_response(block, np.arange(len(measured)), measured)
        assert_allclose(response.outputs, inputs, atol=1e-3)

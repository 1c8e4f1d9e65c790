"""Plants that differ from the controller's model."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import dmpc
from tests.support.loops import carts, exact, scalar

GAIN = 1 - np.exp(-1)  # of x' = −x + v over one second


def run_on(plant, **options):
    return dmpc.simulate(exact(scalar(E=1)), 8, 4, plant=plant, d=[1, -1, 2], **options)


def lag(x, u, d):
    return (1 - GAIN) * x + GAIN * (u + d)


def in_place(x, u, d):
    x[:] = lag(x, u, d)
    u[:] = d[:] = 99
    return x


@pytest.mark.parametrize(
    "plant",
    [
        scalar(dt=0, A=-1, E=1),
        ct.ss(-1, [[1, 1]], 1, 0),
        ct.ss(1 - GAIN, [[GAIN, GAIN]], 1, 0, dt=1),
        signal.StateSpace(-1, [[1, 1]], 1, [[0, 0]]),
        ct.ss(1 - GAIN, [[GAIN, GAIN]], 1, 0, dt=True),
        ct.nlsys(lambda t, x, v, p: v.sum() - x, states=1, inputs=2, dt=0),
        ct.nlsys(lambda t, x, v, p: lag(x, *v), states=1, inputs=2, dt=1),
        lag,
        in_place,
        lambda t, state, force, *, d: float(lag(state, force, d)[0]),
        lambda u, x, d: lag(x, u, d),
        lambda x, u, gain=2, d=None: lag(x, u, d).reshape(1, 1).tolist(),
    ],
)
def test_every_form_of_one_plant_gives_one_run(plant):
    x, expected = 8, [8]
    for d in (1, -1, 2, 2):
        expected.append(x := lag(x, -(x + d) / 2, d))
    run = run_on(plant)
    assert_allclose(run.states[0], expected, atol=1e-6)
    assert_allclose(run.inputs[0, 0], -4.5, atol=1e-6)


def test_a_large_continuous_network_is_held_exactly():
    plant, model = dmpc.Network(0), dmpc.Network(1)
    for k in range(400):
        plant.add(f"s{k}", -1, 1)
        model.add(f"s{k}", 1, 1)
    plant.couple(source="s0", target="s1", A=1)
    x0 = np.arange(1.0, 401)
    run = dmpc.simulate(exact(model), x0, 1, plant=plant)
    expected = lag(x0, -x0 / 2, 0)
    expected[1] += 1.5 * np.exp(-1) - 0.5 * GAIN
    assert_allclose(run.states[:, 1], expected, atol=1e-5)


def test_plants_get_the_time():
    ramp = ct.nlsys(lambda t, x, u, p: [t], states=1, inputs=1, dt=0)
    mpc = exact(scalar(dt=0.5))
    assert_allclose(dmpc.simulate(mpc, 0, 2, plant=ramp, start=2).states, [[0, 0.625, 1.5]])
    assert_allclose(dmpc.simulate(mpc, 0, 2, plant=lambda x, u, t: t).states, [[0, 0, 0.5]])


def test_subsystems_are_matched_by_name():
    model, plant = dmpc.Network(1), dmpc.Network(1)
    for name in "ab":
        model.add(name, 1, 1)
    plant.add("b", 0.5, 0)
    plant.add("a", 2, 0)
    assert_allclose(dmpc.simulate(exact(model), [1, 1], 1, plant=plant).states[:, 1], [2, 0.5])


@pytest.mark.parametrize("observer", [None, True])
def test_a_plant_whose_subsystems_would_be_crossed_is_refused(observer):
    def network(**sizes):
        net = dmpc.Network(1)
        for name, size in sizes.items():
            net.add(name, np.eye(size) / 2, np.ones(size))
        return net

    mpc = dmpc.MPC(network(a=1, b=2), 1, observer=observer)
    with pytest.raises(ValueError, match=r"plant: subsystem 'a' has n_[xy] = 2, but 1"):
        dmpc.simulate(mpc, [1, 2, 3], 1, plant=network(a=2, b=1))


def shuffled(system, rng):
    """The same system with its states, inputs and outputs in another order."""
    x, u, y = (rng.permutation(n) for n in (system.nstates, system.ninputs, system.noutputs))
    labels = {
        key: [str(getattr(system, f"{key[:-1]}_labels")[k]) for k in order]
        for key, order in (("states", x), ("inputs", u), ("outputs", y))
    }
    A, B, C = system.A[np.ix_(x, x)], system.B[np.ix_(x, u)], system.C[np.ix_(y, x)]
    return ct.ss(A, B, C, 0, system.dt, **labels)


def as_nonlinear(system):
    return ct.nlsys(
        lambda t, x, u, p: system.A @ x + system.B @ u,
        lambda t, x, u, p: system.C @ x,
        states=system.state_labels,
        inputs=system.input_labels,
        outputs=system.output_labels,
        dt=system.dt,
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_system_is_joined_by_name_in_any_order(seed):
    rng, net = np.random.default_rng(seed), dmpc.Network(seed // 4)
    for name in "abc":
        keys = {"states": "pq", "inputs": "vw", "outputs": "mn", "disturbances": "e"}
        names = {key: [name + s for s in letters] for key, letters in keys.items()}
        A, B, C = rng.normal(size=(3, 2, 2))
        net.add(name, A / 3, B, C=C, E=rng.normal(size=2), **(names if seed % 2 else {}))
    net.couple(source="a", target="c", A=rng.normal(size=(2, 2)), B=rng.normal(size=(2, 2)))
    mpc = exact(net if net.dt else net.sample(0.5), 2, observer=seed % 4 > 1)
    study = {"x0": rng.normal(size=6), "steps": 4, "d": rng.normal(size=(3, 4))}
    expected = dmpc.simulate(mpc, plant=net, **study)
    system = shuffled(net.to_statespace(), rng)
    whole = dmpc.Network(net.dt)
    whole.add("whole", system, disturbances=["ce", "ae", "be"] if seed % 2 else None)
    for plant in (system, as_nonlinear(system), *[whole] * (seed % 2)):
        run = dmpc.simulate(mpc, plant=plant, **study)
        assert_allclose(run.states, expected.states, atol=1e-6)
        assert_allclose(run.outputs, expected.outputs, atol=1e-6)


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("observer", [None, True])
def test_the_system_that_was_split_is_the_network_as_a_plant(named, observer):
    labels = {"states": ["sa", "sb"], "inputs": ["ub", "ua"], "outputs": ["yb", "ya"]}
    B, C = [[0, 1], [2, 0]], [[0, 3], [1, 0]]
    system = ct.ss(np.diag([0.9, 0.8]), B, C, 0, 1, **(labels if named else {}))
    net = dmpc.Network.from_statespace(system, {"a": [0], "b": [1]}, {"a": [1], "b": [0]})
    mpc = exact(net, 3, observer=observer)
    own, given = (dmpc.simulate(mpc, [1, 0.5], 9, plant=plant) for plant in (None, system))
    assert_allclose(given.states, own.states, atol=1e-8)
    assert_allclose(given.outputs, own.outputs, atol=1e-8)


def test_a_network_is_joined_by_the_names_within_its_subsystems():
    def network(order, states="pq"):
        net, pick = dmpc.Network(1), lambda values: [values[k] for k in order]
        for name in "ab":
            A, B = np.diag(pick([0.9, 0.5])), np.diag(pick([1, 2]))
            net.add(name, A, B, states=pick(states), inputs=pick("vw"), delay=pick([1, 0]))
        return net

    mpc, study = (
        exact(network([0, 1]), 4),
        {"x0": [1, -2, 3, 0], "u_prev": [1, 2, 3, 4], "steps": 4},
    )
    own, given = (dmpc.simulate(mpc, plant=p, **study) for p in (None, network([1, 0])))
    assert_allclose(given.states, own.states, atol=1e-8)
    assert_allclose(given.outputs, own.outputs, atol=1e-8)
    with pytest.raises(ValueError, match="only some are the model's"):
        dmpc.simulate(mpc, plant=network([1, 0], "pz"), **study)
    with pytest.raises(ValueError, match=r"dead time.*pass the Network itself"):
        dmpc.simulate(mpc, plant=mpc.network.to_statespace(), **study)


def test_a_transfer_matrix_is_realised_as_the_model_was():
    system, net = ct.tf([[[1], [-0.5]]], [[[1, -1], [1, -1]]], 1), dmpc.Network(1)
    net.add("s", system, Qy=1)
    run = dmpc.simulate(exact(net, 10, observer=True), 0, 3, y_ref=1, plant=system)
    assert_allclose(run.inputs[:, 0], [0.524695, -0.262348], atol=1e-6)
    assert_allclose(run.outputs[0, 1:], np.cumsum([1, -0.5] @ run.inputs))


def test_an_observer_picks_its_outputs_by_name_out_of_more():
    net = scalar(A=0.9, C=2, outputs=["level"])
    plant = ct.ss(0.9, 1, [[7], [2]], 0, 1, outputs=["noise", "level"])
    own, given = (dmpc.simulate(exact(net, observer=True), 1, 3, plant=p) for p in (None, plant))
    assert_allclose(given.outputs, own.outputs)


def test_a_linear_system_holds_about_the_operating_point():
    net = scalar(A=0.5, C=2, Q=1, x_op=10, u_op=3, y_op=7)
    own, given = (dmpc.simulate(exact(net), 14, 3, plant=p) for p in (None, net.to_statespace()))
    assert_allclose(given.states, own.states)
    assert_allclose(given.outputs, own.outputs)


def test_an_observer_is_given_the_output():
    net = carts(C=[1, 0])
    run = dmpc.simulate(dmpc.MPC(net, 10, observer=True), [1, 0.5, -1, 0], 60)
    assert run.estimates.shape == (4, 60)
    assert abs(run.estimates[1, 0] - 0.5) > 0.1, "the speed is not measured"
    assert_allclose(run.estimates[:, -1], run.states[:, -2], atol=1e-3)
    assert_allclose(run.states[:, -1], 0, atol=1e-2)


@pytest.mark.parametrize("form", [ct.tf, ct.ss])
def test_with_an_observer_the_plant_may_have_more_states(form):
    model = scalar(dt=0, A=-1, C=1, Qy=1, R=0.1).sample(0.2)
    plant = form(ct.tf(1.2, np.polymul([1, 1], [0.05, 1])))
    mpc = dmpc.MPC(model, 10, observer=True, offset_free=True)
    run = dmpc.simulate(mpc, [0, 0], 80, plant=plant, y_ref=1)
    assert run.states.shape == (2, 81)
    assert run.outputs[0, -1] == pytest.approx(1, abs=1e-3)
    assert run.cost == pytest.approx(
        0.5 * ((run.outputs[0, 1:] - 1) ** 2).sum() + 0.05 * (run.inputs**2).sum()
    )
    assert {"plant_x[1]", "s_y[0]", "s_x_estimate[0]"} <= set(run.to_pandas())
    assert run.to_response().nstates == 2


@pytest.mark.parametrize(
    ("plant", "error", "message"),
    [
        (scalar(dt=0.5), ValueError, "its period is dt=0.5"),
        (ct.ss(1, 1, 1, 0, dt=2), ValueError, "its period is dt=2"),
        (ct.ss(1, 1, 1, 0, dt=None), ValueError, "ambiguous"),
        (ct.ss(np.eye(2), [[1], [1]], [1, 1], 0, dt=1), ValueError, "2 states"),
        (ct.ss(1, [[1, 1, 1]], 1, 0, dt=1), ValueError, "it takes 3"),
        (ct.tf(1, [1, 1]), TypeError, "no states"),
        (lambda t, x, u, params: x, TypeError, "control.nlsys"),
        (lambda x: x, TypeError, r"takes \(x, u\)"),
        (lambda x, u: [1, 2], ValueError, "must have length 1"),
        (lambda x, u: None, TypeError, "real numbers"),
        (ct.nlsys(lambda t, x, u, p: [np.nan], states=1, inputs=1, dt=0), ValueError, "NaN"),
    ],
)
def test_an_unfit_plant_is_refused(plant, error, message):
    with pytest.raises(error, match=f"plant.*{message}"):
        run_on(plant)


def test_a_continuous_plant_needs_a_period():
    with pytest.raises(ValueError, match="dt=True"):
        dmpc.simulate(exact(scalar(dt=True)), 1, 1, plant=ct.ss(-1, 1, 1, 0))

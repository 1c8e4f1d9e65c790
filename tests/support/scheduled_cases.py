"""Seeded random networks with prices, meters, schedules, held moves and dead time."""

import dataclasses

import numpy as np

import dmpc
from tests.support.random_cases import random_case

FEATURES = ("prices", "meters", "limits", "rows", "weights", "matrices", "moves", "linear")
DELAYS = ("delay", "feedthrough")
_LONGEST = 20  # dead time, in steps; one so long gets hidden subsystems


def scheduled_case(seed, features=FEATURES, most=4, chance=0.4):
    """A random case in which each of `features` is added with this chance.

    With "linear" there are no quadratic weights, so the optimum need not be unique.
    """
    case, rng = random_case(seed, most=most), np.random.default_rng([seed, 2])
    on = [feature for feature in features if rng.random() < chance]
    if "linear" in on:
        _drop_weights(case)
    for feature in on:
        if feature != "linear":
            _ADDITIONS[feature](case, rng)
    if "u_prev" in case.given:  # at the first step, it says that the plant rests there
        case.history = [(case.x, case.given["u_prev"], _disturbance(case))] * _LONGEST
    return case


def advance(case, u, x):
    """The case one step later, in the state x after the input u, with the same schedules."""
    history = [*case.history, (case.x, u, _disturbance(case))]
    given = {key: value for key, value in case.given.items() if key != "paid"} | {"u_prev": u}
    return dataclasses.replace(case, x=x, history=history, given=given)


def _disturbance(case):
    d = case.given.get("d", case.stacked("d_op", "d", 0.0))
    return d if d.ndim == 1 else d[:, 0]


def reschedule(case, seed):
    """The keywords of a later call: other schedules, of other fields."""
    rng = np.random.default_rng([seed, 3])
    case.given = {k: v for k, v in case.given.items() if k in ("x_ref", "u_ref", "y_ref", "d")}
    for addition in (_price_schedules, _limits, _rows, _weights, _matrices):
        if rng.random() < 0.4:
            addition(case, rng)


def _columns(case, rng):
    return int(rng.choice([1, 2, case.horizon, case.horizon + 2]))


def _size(case, kind):
    return len(case.stacked("none", kind, 0.0))


def _drop_weights(case):
    case.penalties.clear()
    for key in ("x_ref", "u_ref", "y_ref"):
        case.given.pop(key, None)
    for part in case.subsystems.values():
        for key in ("P", "S", "Qy"):
            part.pop(key, None)
        part["Q"] = 0.0
        if "B" in part:
            part |= {"R": 0.0, "u_min": part.get("u_min", -1.0), "u_max": part.get("u_max", 1.0)}
            part["u_price"] = np.linspace(-0.3, 0.7, part["B"].shape[1])


def _prices(case, rng):
    for part in case.subsystems.values():
        if rng.random() < 0.5:
            part["x_price"] = 0.2 * rng.normal(size=len(part["A"]))
        if "B" in part and rng.random() < 0.5:
            part["u_price"] = 0.3 * rng.normal(size=part["B"].shape[1])
    _price_schedules(case, rng)


def _price_schedules(case, rng):
    for kind in "xu":
        if rng.random() < 0.5:
            case.given[f"{kind}_price"] = 0.3 * rng.normal(
                size=(_size(case, kind), _columns(case, rng))
            )
    for name, meter in case.meters.items():
        if rng.random() < 0.6:
            buy = meter.get("sell", -0.2) + rng.uniform(0, 1, (1, _columns(case, rng)))
            case.given.setdefault("buy", {})[name] = buy
            if rng.random() < 0.5:
                margin = rng.random(buy.shape) * (rng.random(buy.shape) < 0.7)
                case.given.setdefault("sell", {})[name] = buy - margin
        if rng.random() < 0.5:
            base = 0.3 * rng.normal(size=(1, _columns(case, rng)))
            case.given.setdefault("base", {})[name] = base
        if meter.get("peak") and rng.random() < 0.5:
            case.given.setdefault("paid", {})[name] = rng.uniform(0, 0.5)


def _meters(case, rng):
    parts = case.subsystems
    for k in range(rng.integers(1, 3)):
        members = [name for name in parts if name == "s0" or rng.random() < 0.7]
        meter = {
            "u": {
                m: rng.normal(size=(1, parts[m]["B"].shape[1])) for m in members if "B" in parts[m]
            }
        }
        if rng.random() < 0.3:
            meter["x"] = {m: 0.2 * rng.normal(size=(1, len(parts[m]["A"]))) for m in members}
        buy = rng.uniform(0, 1)
        options = {
            "base": 0.2 * rng.normal(),
            "buy": buy,
            "peak": rng.uniform(0.1, 3),
            "upper": rng.uniform(0.2, 1),
            "lower": -rng.uniform(0.2, 1),
            "soft": [5.0, dmpc.Soft(linear=2.0)][rng.integers(2)],
        }
        meter |= {key: value for key, value in options.items() if rng.random() < 0.5}
        if "buy" in meter and rng.random() < 0.5:
            meter["sell"] = buy * rng.choice([0, 0.5, 1])
        case.meters[f"m{k}"] = meter
    _price_schedules(case, rng)
    _rows(case, rng)


def _limit(rng, shape, sign, least, most):
    return sign * np.where(rng.random(shape) < 0.3, np.inf, rng.uniform(least, most, shape))


def _limits(case, rng):
    bounded = any("u_price" in part and np.all(part["R"] == 0) for part in case.subsystems.values())
    for key, kind, least in (("x", "x", 1.0), ("y", "y", 1.5), ("u", "u", 0.2), ("du", "u", 0.2)):
        for side, sign in (("min", -1), ("max", 1)):
            if rng.random() < 0.3:
                limit = _limit(
                    rng, (_size(case, kind), _columns(case, rng)), sign, least, 4 * least
                )
                case.given[f"{key}_{side}"] = limit.clip(-5, 5) if bounded else limit


def _rows(case, rng):
    for name, fields in (case.constraints | case.meters).items():
        rows = len(next(iter((fields.get("u") or fields["x"]).values())))
        if rng.random() < 0.6:
            shape = rows, _columns(case, rng)
            sides = [("upper", 1), ("lower", -1)]
            equality = np.all(fields.get("lower", -1) == fields.get("upper", 1))
            for side, sign in sides if equality else sides[: rng.integers(1, 3)]:
                case.given.setdefault(side, {})[name] = _limit(rng, shape, sign, 0.2, 2)


def _weights(case, rng):
    for key, kind, least in (("Q", "x", 0.0), ("Qy", "y", 0.0), ("R", "u", 0.05)):
        diagonal = all(np.ndim(part.get(key, 0)) < 2 for part in case.subsystems.values())
        if diagonal and rng.random() < 0.6:
            shape = _size(case, kind), _columns(case, rng)
            case.given[key] = least + rng.uniform(0, 3, shape) * (rng.random(shape) < 0.7)


def _matrices(case, rng):
    parts = case.subsystems
    own = [(name, name, name, part) for name, part in parts.items()]
    pairs = [((c["source"], c["target"]), c["source"], c["target"], c) for c in case.couplings]
    for label, source, target, fields in own + pairs:
        if {"delay", "D"} & {*fields, *parts[source], *parts[target]}:
            continue
        for key in ("A", "B"):
            if key in parts[source] and rng.random() < 0.4:
                shape = len(parts[target]["A"]), parts[source][key].shape[1], _columns(case, rng)
                matrix = fields.get(key, np.zeros(shape[:2]))[..., None]
                case.given.setdefault(key, {})[label] = matrix + 0.05 * rng.normal(size=shape)


def _moves(case, rng):
    case.terminal = None
    case.moves = int(rng.integers(1, case.horizon + 1))
    if rng.random() < 0.5:
        case.moves = [1, 2, 2, 3][: max(case.horizon // 3, 1)]


def _delay(case, rng):
    case.terminal = None
    for key in ("A", "B"):
        case.given.pop(key, None)
    for part in case.subsystems.values():
        if "B" in part and rng.random() < 0.7:
            each = rng.integers(0, 4, part["B"].shape[1]).tolist()
            part["delay"] = [each, 1, 2, _LONGEST - 1][rng.integers(4)]
    for coupling in case.couplings:
        if rng.random() < 0.5:
            coupling["delay"] = int(rng.choice([1, 2, 3, 9]))


def _feedthrough(case, rng):
    for key in ("A", "B"):
        case.given.pop(key, None)
    for part in case.subsystems.values():
        if "B" in part and rng.random() < 0.7:
            part.setdefault("C", np.eye(len(part["A"])))
            part["D"] = 0.3 * rng.normal(size=(len(part["C"]), part["B"].shape[1]))
            part.setdefault("Qy", 1.0)


_ADDITIONS = {
    "prices": _prices,
    "meters": _meters,
    "limits": _limits,
    "rows": _rows,
    "weights": _weights,
    "matrices": _matrices,
    "moves": _moves,
    "delay": _delay,
    "feedthrough": _feedthrough,
}

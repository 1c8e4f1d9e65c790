"""Seeded economic problems as plain arrays, and the same in dmpc's terms and in other units.

Whatever varies has a column for each step k of a run, and belongs to u(k) and x(k + 1).
"""

from types import SimpleNamespace as Record

import numpy as np

import dmpc

STEPS = 3  # of a closed loop
KINDS = ("linear", "quadratic", "mixed")
_BY_SUBSYSTEM = ("x_min", "x_max", "y_min", "y_max", "u_min", "u_max", "du_min", "du_max")
_BY_SUBSYSTEM += ("x_price", "u_price", "Q", "Qy", "R")


def draw(seed, fault=None):
    """The limits lie around one trajectory, so they can hold at first.

    `fault` is "infeasible" for limits that may not, or "unbounded" for an input that loses one.
    """
    rng = np.random.default_rng(seed)
    case = Record(seed=seed, kind=KINDS[seed % 3], horizon=int(rng.choice([1, 2, 4, 7, 12])))
    columns, spread = case.horizon + STEPS, 3.0 * (seed % 2)

    def chance(p):
        return rng.random() < p

    def unit(size=None):
        return 10 ** rng.uniform(-spread, spread, size)

    def varying(rows, low, high):
        values = rng.uniform(low, high, (rows, columns if chance(0.6) else 1))
        return np.broadcast_to(values, (rows, columns)).copy()

    def around(values, p, always=False):
        for sign, extreme in ((-1, np.min), (1, np.max)):
            if not (always or chance(p)):
                yield np.full(values.shape, sign * np.inf)
            elif chance(0.3):
                yield np.tile(extreme(values, axis=1, keepdims=True) + sign * 0.2, columns)
            else:
                limit = values + sign * rng.uniform(0.02, 0.8, values.shape)
                yield np.where(rng.random(values.shape) < 0.3 * (not always), sign * np.inf, limit)

    def softness():
        return [None, None, (0, 5.0), (2.0, 0), (0.5, 1.0)][rng.integers(5)]

    def weight(rows, needed=False):
        if case.kind == "quadratic" and needed:
            return varying(rows, 0.05, 1)
        return varying(rows, 0, 1) * (case.kind != "linear" and chance(0.4))

    case.money, case.parts = unit(), {}
    for k in range(rng.integers(1, 6)):
        n, m, at_rest = rng.integers(1, 4), rng.integers(1, 3), chance(0.6)
        A = np.eye(n) if chance(0.3) else 0.6 * np.eye(n) + 0.3 * rng.uniform(-1, 1, (n, n)) / n
        part = Record(A=A, B=rng.normal(size=(n, m)), C=rng.normal(size=(1, n)), sources={})
        part.x_op, part.u_op = (rng.normal(0, 5, size) * (not at_rest) for size in (n, m))
        part.E, part.d = rng.normal(size=(n, 1)), varying(1, -0.3, 0.3) * chance(0.3)
        part.Q, part.Qy, part.R, part.S = weight(n), weight(1), weight(m, True), weight(m)[:, 0]
        part.x_price, part.u_price = (
            varying(n, -1, 1) * chance(0.3),
            varying(m, -1, 1) * chance(0.7),
        )
        part.soft, part.x_unit, part.u_unit = softness(), unit(), unit(m)
        if part.soft and case.kind == "linear":
            part.soft = (2.0, 0)
        part.u = part.u_op[:, None] + rng.uniform(-0.5, 0.5, (m, columns + 1))  # from k = −1
        part.x = np.tile((part.x_op + rng.normal(size=n))[:, None], columns + 1)
        case.parts[f"part{k}"] = part
    for name, part in case.parts.items():
        for other, source in case.parts.items():
            if other != name and chance(0.15):
                shapes = ((len(part.A), size) for size in source.B.shape)
                part.sources[other] = [0.15 * rng.normal(size=shape) for shape in shapes]
    for k in range(columns):
        x, u = (
            {name: getattr(p, s)[:, k + (s == "u")] for name, p in case.parts.items()} for s in "xu"
        )
        for name, value in advance(case, x, u, k).items():
            case.parts[name].x[:, k + 1] = value
    for part in case.parts.values():
        part.x_min, part.x_max = around(part.x[:, 1:], 0.5)
        part.y_min, part.y_max = around(part.C @ part.x[:, 1:], 0.2)
        part.u_min, part.u_max = around(part.u[:, 1:], 0.7, always=case.kind != "quadratic")
        part.du_min, part.du_max = around(np.diff(part.u), 0.15)

    case.rows = {}
    for k in range(rng.integers(0, 4)):
        row = Record(is_meter=chance(0.7), soft=softness(), unit=unit(), x={}, u={})
        members = [name for name in case.parts if chance(0.7)] or ["part0"]
        on_states = not row.is_meter and chance(0.3)
        for name in members:
            n, m = case.parts[name].B.shape
            if not on_states:
                row.u[name] = rng.normal(size=m)
            if on_states or chance(0.2):
                row.x[name] = rng.normal(size=n)
        value = sum(g @ case.parts[name].u[:, 1:] for name, g in row.u.items())
        value += sum(g @ case.parts[j].x[:, on_states:][:, :columns] for j, g in row.x.items())
        row.base = (varying(1, -1, 1) - value.mean()) * row.is_meter
        row.lower, row.upper = around(value + row.base, 0.5)
        row.buy = varying(1, -0.3, 1) * row.is_meter
        row.sell = row.buy - varying(1, 0, 0.5) if row.is_meter and chance(0.6) else None
        row.peak = rng.uniform(0.1, 3) * (row.is_meter and chance(0.6))
        row.paid = rng.uniform(0, 1) * (row.peak > 0 and chance(0.5))
        if row.soft and case.kind == "linear":
            row.soft = (2.0, 0)
        case.rows[f"row{k}"] = row

    part, step = case.parts["part0"], rng.integers(case.horizon)
    if fault == "infeasible":
        part.soft, part.x_max[0, step] = None, np.inf
        part.x_min[0, step] = part.x[0, step + 1] + rng.uniform(0.5, 5)
    if fault == "unbounded":
        part.u_max[0], part.u_price[0], part.du_max[0] = np.inf, -8.0, np.inf
        part.R[0] = part.S[0] = part.B[:, 0] = 0
    return case


def advance(case, x, u, k):
    """The next states, by name."""
    following = {}
    for name, part in case.parts.items():
        following[name] = part.x_op + part.E @ part.d[:, k]
        for other, (A, B) in {name: (part.A, part.B), **part.sources}.items():
            source = case.parts[other]
            following[name] += A @ (x[other] - source.x_op) + B @ (u[other] - source.u_op)
    return following


def _in_units(case):
    """Each field that may be a schedule, in the case's units: keyword, part and columns."""
    for name, part in case.parts.items():
        for key in _BY_SUBSYSTEM:
            unit = part.u_unit[:, None] if key.startswith(("u", "du", "R")) else part.x_unit
            factor = case.money / unit if "price" in key else unit
            factor = case.money / unit**2 if key[0] in "QR" else factor
            yield key, name, getattr(part, key) * factor
    for name, row in case.rows.items():
        for key in ("lower", "upper", "base", "buy", "sell")[: 5 if row.is_meter else 2]:
            if (values := getattr(row, key)) is not None:
                yield (
                    key,
                    name,
                    values * (case.money / row.unit if key in ("buy", "sell") else row.unit),
                )


def _is_constant(values):
    return (values == values[:, :1]).all()


def network(case):
    """What is constant goes into the network. What varies is left to `keywords`."""
    fields = {name: {} for name in (*case.parts, *case.rows)}
    for key, name, values in _in_units(case):
        if _is_constant(values):
            fields[name][key] = values[0, 0] if name in case.rows else values[:, 0]

    def soft(prices, unit):
        return prices and dmpc.Soft(
            linear=prices[0] * case.money / unit, quadratic=prices[1] * case.money / unit**2
        )

    net = dmpc.Network(dt=1)
    for name, part in case.parts.items():
        own = {"Q": 0, "R": 0, "soft": soft(part.soft, part.x_unit)} | fields[name]
        own |= {"x_op": part.x_op * part.x_unit, "u_op": part.u_op * part.u_unit}
        own |= {"C": part.C, "E": part.E * part.x_unit, "S": part.S * case.money / part.u_unit**2}
        net.add(name, part.A, part.B * part.x_unit / part.u_unit, **own)
    for name, part in case.parts.items():
        for other, (A, B) in part.sources.items():
            source = case.parts[other]
            A, B = A * part.x_unit / source.x_unit, B * part.x_unit / source.u_unit
            net.couple(source=other, target=name, A=A, B=B)
    for name, row in case.rows.items():
        own = fields[name] | {"soft": soft(row.soft, row.unit)}
        own["x"] = {j: [g * row.unit / case.parts[j].x_unit] for j, g in row.x.items()} or None
        own["u"] = {j: [g * row.unit / case.parts[j].u_unit] for j, g in row.u.items()} or None
        if row.is_meter:
            if "buy" not in own:
                own.pop("sell", None)  # it could exceed the default of buy
            net.meter(name, peak=row.peak * case.money / row.unit, **own)
        else:
            net.constrain(name, **{"lower": -1e3 * row.unit, "upper": 1e3 * row.unit} | own)
    return net


def keywords(case, k):
    """The schedules of `step` at the step k."""
    given = {"d": {name: p.d[:, k : k + case.horizon] for name, p in case.parts.items()}}
    for key, name, values in _in_units(case):
        if not _is_constant(values) or (key == "sell" and name in given.get("buy", ())):
            given.setdefault(key, {})[name] = values[:, k : k + case.horizon]
    return given

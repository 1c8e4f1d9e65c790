"""Seeded random networks that mix the controller's features."""

import copy

import numpy as np

import dmpc
from tests.support.oracle import Case

FEATURES = (
    "unstable",
    "semidefinite",
    "dense",
    "state limits",
    "constraints",
    "terminal",
    "moves",
    "outputs",
    "soft",
    "penalties",
    "references",
    "operating point",
)


def random_case(seed, features=None, most=8):
    """Each feature is present in about a third of the cases, unless `features` names them."""
    rng = np.random.default_rng(seed)
    on = {f for f in FEATURES if rng.random() < 0.35} if features is None else set(features)
    horizon = int(rng.choice([1, 2, 3, 5, 7, 8, 10, 12, 16]))

    def maybe(feature, chance=0.6):
        return feature in on and rng.random() < chance

    def weight(size, may_vanish=True):
        diagonal = 10 ** rng.uniform(-1.5, 1.5, size)
        vanish = may_vanish and maybe("semidefinite")
        if maybe("dense"):
            F = rng.normal(size=(max(size - 1, 1) if vanish else size + 1, size))
            return F.T @ F * np.sqrt(np.outer(diagonal, diagonal))
        return diagonal * (rng.random(size) < 0.5) if vanish else diagonal

    def soft():
        price = float(10 ** rng.uniform(0, 3))
        return [price, dmpc.Soft(linear=price), dmpc.Soft(linear=price, quadratic=1.0)][
            rng.integers(3)
        ]

    parts = {}
    for k in range(rng.integers(1, most + 1)):
        n_x, n_u = int(rng.integers(1, 5)), int(rng.integers(k == 0, 3))
        A = rng.normal(size=(n_x, n_x))
        if rng.random() < 0.4:  # a finely sampled plant, whose inputs act slowly
            A = np.eye(n_x) + 0.1 * np.triu(A, 1) + 0.02 * A
        radius = rng.uniform(1.0, 1.25) if n_u and maybe("unstable") else rng.uniform(0.5, 1.0)
        part = {"A": A * radius / np.abs(np.linalg.eigvals(A)).max(), "Q": weight(n_x)}
        if n_u:
            B = rng.normal(size=(n_x, n_u)) * (rng.random((n_x, 1)) < 0.8)
            part |= {"B": B * rng.choice([0.1, 1, 1]), "R": weight(n_u, may_vanish=False)}
            if rng.random() < 0.8:
                part |= {"u_min": -rng.uniform(0.2, 1.5, n_u), "u_max": rng.uniform(0.2, 1.5, n_u)}
            if maybe("moves"):
                part["S"] = weight(n_u)
            if maybe("moves"):
                part |= {"du_min": -rng.uniform(0.1, 1, n_u), "du_max": rng.uniform(0.1, 1, n_u)}
        if rng.random() < 0.5:
            part["P"] = weight(n_x)
        if maybe("state limits"):
            part |= {"x_min": -rng.uniform(0.7, 4, n_x), "x_max": rng.uniform(0.7, 4, n_x)}
        if maybe("outputs"):
            n_y = int(rng.integers(1, n_x + 1))
            part["C"] = rng.normal(size=(n_y, n_x))
            if rng.random() < 0.5:
                part["C"] = part["C"] * np.eye(n_y, n_x)
            part["Qy"] = weight(n_y)
            if rng.random() < 0.5:
                del part["Q"]
            if rng.random() < 0.5:
                part["y_max"] = rng.uniform(1, 4, n_y)
        if maybe("soft"):
            part["soft"] = soft()
        if maybe("references"):
            part["E"] = 0.2 * rng.normal(size=(n_x, 1))
        if maybe("operating point"):
            part |= {"x_op": 0.2 * rng.normal(size=n_x), "u_op": 0.1 * rng.normal(size=n_u)}
            if "E" in part:
                part["d_op"] = rng.normal(size=1)
            if "C" in part and rng.random() < 0.5:
                part["y_op"] = 0.2 * rng.normal(size=len(part["C"]))
        parts[f"s{k}"] = part

    names = list(parts)
    n_x = {name: len(part["A"]) for name, part in parts.items()}
    n_u = {name: part["B"].shape[1] if "B" in part else 0 for name, part in parts.items()}
    case = Case(parts, horizon, rng.uniform(-1, 1, sum(n_x.values())))
    strength = rng.choice([0.03, 0.1, 0.25])
    for target in names:
        for source in names:
            if source != target and rng.random() < 1.8 / len(names):
                coupling = {"A": strength * rng.normal(size=(n_x[target], n_x[source]))}
                if n_u[source] and rng.random() < 0.4:
                    coupling["B"] = strength * rng.normal(size=(n_x[target], n_u[source]))
                if "E" in parts[source] and rng.random() < 0.3:
                    coupling["E"] = strength * rng.normal(size=(n_x[target], 1))
                case.couplings.append(coupling | {"source": source, "target": target})

    def terms(rows, kinds):
        members = [str(name) for name in rng.choice(names, min(len(names), 3), replace=False)]
        sizes = {"x": n_x, "u": n_u}
        found = {
            kind: {m: rng.normal(size=(rows, sizes[kind][m])) for m in members if sizes[kind][m]}
            for kind in kinds
        }
        return {kind: table for kind, table in found.items() if table} or terms(rows, "x")

    for k in range(3):
        rows, kinds = int(rng.integers(1, 3)), ["u", "u", "x", "xu"][rng.integers(4)]
        if maybe("constraints"):
            reach = 0.4 if kinds == "u" else 3.0
            fields = terms(rows, kinds) | {"upper": reach * rng.uniform(0.1, 1, rows)}
            if rng.random() < 0.5:
                fields["lower"] = -reach * rng.uniform(0.1, 1, rows)
            elif kinds == "u" and rows == 1 and rng.random() < 0.3:
                fields["lower"] = fields["upper"] = 0.2 * fields["upper"]
            case.constraints[f"c{k}"] = fields | ({"soft": soft()} if maybe("soft") else {})
        if maybe("terminal", 0.4):
            box = {"lower": -rng.uniform(0.3, 2, rows), "upper": rng.uniform(0.3, 2, rows)}
            case.constraints[f"t{k}"] = terms(rows, "x") | box | {"terminal": True}
        if maybe("penalties"):
            cost = {"weight": weight(rows), "target": 0.3 * rng.normal(size=rows)}
            case.penalties[f"p{k}"] = terms(rows, kinds) | cost
    if all(n_u.values()) and horizon >= 7 and maybe("terminal"):
        case.terminal = "equality"

    if "moves" in on and rng.random() < 0.7:
        case.given["u_prev"] = rng.uniform(-0.25, 0.25, sum(n_u.values()))
    for key, kind in (("x_ref", "x"), ("u_ref", "u"), ("y_ref", "y"), ("d", "d")):
        size = len(case.stacked("none", kind, 0.0))
        usable = size and (kind != "y" or any("Qy" in part for part in parts.values()))
        if usable and maybe("references"):
            columns = [(), (2,), (horizon,), (horizon + 3,)][rng.integers(4)]
            case.given[key] = 0.3 * rng.normal(size=(size, *columns))
    return case


def in_other_units(case, seed, decades=6):
    """The same problem with every state, input and hard row, and the cost, in other units.

    Returns it with the factors that multiply the inputs.
    """
    rng = np.random.default_rng([seed, 1])
    new = copy.deepcopy(case)
    money = 10 ** rng.uniform(-decades, decades)

    def units(size):
        return 10 ** rng.uniform(-decades, decades, size)

    def weight(value, unit):
        value = np.asarray(value, float)
        return money * value / (np.outer(unit, unit) if value.ndim == 2 else unit**2)

    def soften(fields):
        old = fields["soft"]
        old = old if isinstance(old, dmpc.Soft) else dmpc.Soft(quadratic=old)
        fields["soft"] = dmpc.Soft(linear=money * old.linear, quadratic=money * old.quadratic)

    unit = {"x": {}, "u": {}, "y": {}}
    for name, part in new.subsystems.items():
        n_x = len(part["A"])
        x = unit["x"][name] = np.ones(n_x) if "soft" in part else units(n_x)  # one price for all
        u = unit["u"][name] = units(part["B"].shape[1] if "B" in part else 0)
        unit["y"][name] = np.ones(len(part["C"])) if "C" in part else x
        if "soft" in part:
            soften(part)
        if "C" in part:
            part["C"] = part["C"] / x
        for key, scale in (("Q", x), ("P", x), ("R", u), ("S", u), ("Qy", unit["y"][name])):
            if key in part:
                part[key] = weight(part[key], scale)
        for key in ("x_min", "x_max", "x_op", "u_min", "u_max", "u_op", "du_min", "du_max"):
            if key in part:
                part[key] = part[key] * (x if key[0] == "x" else u)
    own = [(part, name, name) for name, part in new.subsystems.items()]
    for fields, source, target in own + [(c, c["source"], c["target"]) for c in new.couplings]:
        for key, scale in (("A", unit["x"][source]), ("B", unit["u"][source]), ("E", 1.0)):
            if key in fields:
                fields[key] = unit["x"][target][:, None] * fields[key] / scale
    for fields in (*new.constraints.values(), *new.penalties.values()):
        hard = "upper" in fields and "soft" not in fields
        row = units(len(fields["upper"])) if hard else np.ones(1)
        for kind in "xu":
            for name in fields.get(kind, {}):
                fields[kind][name] = row[:, None] * fields[kind][name] / unit[kind][name]
        for side in {"lower", "upper"} & set(fields):
            fields[side] = row * fields[side]
        if "soft" in fields:
            soften(fields)
        if "weight" in fields:
            fields["weight"] = money * fields["weight"]
    whole = {kind: np.concatenate(list(table.values())) for kind, table in unit.items()}
    new.x = whole["x"] * new.x
    for key in set(new.given) - {"d"}:
        new.given[key] = (whole[key[0]] * new.given[key].T).T
    return new, whole["u"]

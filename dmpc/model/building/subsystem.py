"""The checks that make a subsystem."""

from collections.abc import Collection, Mapping
from functools import lru_cache
from operator import itemgetter
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.model import checks, naming
from dmpc.model.parts import NAME_FIELDS, SampledDelay, Soft, Subsystem

# The signal whose names are the keys, where a field is given as a dict, and what a name that
# is left out gets.
BY_NAME: dict[str, tuple[str, Any]] = {
    **{f"{s}_{side}": (s[-1], None) for s in ("x", "u", "du", "y") for side in ("min", "max")},
    **{key: (key[0], 0.0) for key in ("x_op", "u_op", "y_op", "d_op", "x_price", "u_price")},
    **{key: (s, 0.0) for key, s in zip(("Q", "P", "R", "S", "Qy"), "xxuuy", strict=True)},
    "delay": ("u", 0.0),
}
_AXES = {"A": "xx", "B": "xu", "C": "yx", "D": "yu", "E": "xd"}
_AXES |= {"Q": "xx", "P": "xx", "R": "uu", "S": "uu", "Qy": "yy"}
_LABELLED = tuple(BY_NAME | _AXES)
_labelled_fields = itemgetter(*_LABELLED)

_NAMING = frozenset([*NAME_FIELDS.values(), "units"])
_PLACE = {key: k for k, key in enumerate(Subsystem._fields)}
_DEFAULTS = (None,) * (len(_PLACE) - _PLACE["Q"])
_SIZED = [
    (key, _PLACE[key], checks.weight if key in _AXES else checks.vector, BY_NAME[key][0])
    for key in ("Q", "R", "P", "S", "Qy", "x_op", "u_op", "y_op", "d_op", "x_price", "u_price")
]
_LIMITS = [
    ((f"{s}_min", f"{s}_max"), _PLACE[f"{s}_min"], s[-1], s in ("x", "u"))
    for s in ("x", "u", "du", "y")
]


def make_soft(where: str, value: Any) -> Soft | None:
    """The prices of a soft limit, from a `Soft` or a quadratic price."""
    if value is None or isinstance(value, Soft):
        return value
    try:
        return Soft(quadratic=value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{where}: {error}") from None


def make_subsystem(
    where: str, fields: dict[str, Any], dt: float, given: Collection[str]
) -> Subsystem:
    """Check the arguments of `Network.add`.

    Names and units from before an update, which are not in `given`, go where their signals do.
    """
    declared = {}
    for kind, key in NAME_FIELDS.items():
        if fields[key] is not None:
            declared[kind] = naming.count_and_names(where, key, fields[key])
    if declared and not naming.PLAIN.issuperset(map(type, _labelled_fields(fields))):
        fields = _in_order(where, fields, {kind: pair[1] for kind, pair in declared.items()})
    A, B, C, D, E = _matrices(where, fields)
    n_x, n_u = B.shape
    n_y, n_d = n_x if C is None else len(C), 0 if E is None else E.shape[1]
    sizes = {"x": n_x, "u": n_u, "y": n_y, "d": n_d}
    if n_u == 0:
        for key in ("u_min", "u_max", "du_min", "du_max", "u_price", "delay"):
            if fields[key] is not None and np.size(fields[key]):
                raise ValueError(f"{where}: {key} is given, but without B it has no input")

    # A large network has many subsystems, and each leaves out most fields.
    own: list[Any] = [A, B, C, E, *_DEFAULTS]
    for key, place, check, kind in _SIZED:
        if fields[key] is not None:
            own[place] = check(where, key, fields[key], sizes[kind])
    for keys, place, kind, always in _LIMITS:
        lower, upper = fields[keys[0]], fields[keys[1]]
        if always or lower is not None or upper is not None:
            own[place], own[place + 1] = checks.limits(where, keys, lower, upper, sizes[kind])
    if declared or fields["units"] is not None:
        kept = frozenset() if given is fields else _NAMING.difference(given)
        own[_PLACE["states"] : _PLACE["D"]] = _names(where, declared, fields["units"], sizes, kept)
    soft, delay, measurable = fields["soft"], fields["delay"], fields["measurable"]
    if soft is not None:
        own[_PLACE["soft"]] = make_soft(where, soft)
    if delay is not None and not (dt and isinstance(delay, SampledDelay)):
        delay = checks.delay(where, delay, n_u, dt)
    if measurable is not None and not isinstance(measurable, bool | np.bool_):
        raise TypeError(f"{where}: measurable must be True or False, got {measurable!r}")
    own[_PLACE["D"] :] = D, delay, fields["f"], measurable is None or bool(measurable)
    return Subsystem._make(own)


def arguments_of(part: Subsystem, sizes_only: bool = False) -> dict[str, Any]:
    """The arguments of `Network.add` that make this subsystem.

    With `sizes_only`, as for a subsystem with `f`, counts stand in place of A, B and E.
    """
    fields, term = part._asdict() | {"params": None}, part.f
    fields["units"] = part.units and part.units.copy()  # subsystems share theirs
    if term is not None:
        fields |= {"f": term if term.period else term.function, "params": dict(term.params) or None}
    if term is not None or sizes_only:
        fields |= {"A": None, "B": None, "E": None}
        for kind in "xud":
            fields[NAME_FIELDS[kind]] = part.names(kind) or getattr(part, f"n_{kind}")
    return fields


def _matrices(
    where: str, fields: Mapping[str, Any]
) -> tuple[Array, Array, Array | None, Array | None, Array | None]:
    A = checks.matrix(where, "A", fields["A"], None, None)
    n_x = len(A)
    if A.shape[1] != n_x or n_x == 0:
        raise ValueError(f"{where}: A must be square and not empty, got shape {A.shape}")
    B, C, D, E = fields["B"], fields["C"], fields["D"], fields["E"]
    B = checks.zeros(n_x, 0) if B is None else checks.matrix(where, "B", B, n_x, None)
    C = None if C is None else checks.matrix(where, "C", C, None, n_x)
    E = None if E is None else checks.matrix(where, "E", E, n_x, None)
    if D is not None and not checks.finite(where, "D", D).any():
        D = None
    if D is not None:
        C = checks.finite(where, "C", np.eye(n_x)) if C is None else C
        D = checks.matrix(where, "D", D, len(C), B.shape[1])
    return A, B, C, D, E


def _names(
    where: str,
    declared: Mapping[str, tuple[int, naming.Names | None]],
    units: Any,
    sizes: Mapping[str, int],
    kept: frozenset[str],
) -> tuple[Any, ...]:
    """The names of the states, inputs, outputs and disturbances, and the units."""
    if units is not None and type(units) is not dict and not isinstance(units, Mapping):
        raise TypeError(f"{where}: units must be a dict from signal name to unit, got {units!r}")
    try:
        pairs = None if units is None else tuple(units.items())
        return _checked_names(tuple(declared.items()), pairs, tuple(sizes.items()), kept)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{where}: {error}") from None


@lru_cache(maxsize=256)
def _checked_names(
    declared: tuple[Any, ...],
    units: tuple[Any, ...] | None,
    counts: tuple[tuple[str, int], ...],
    kept: frozenset[str],
) -> tuple[Any, ...]:
    """The many subsystems of a large network have the same names, which are checked once."""
    sizes = dict(counts)
    found: dict[str, naming.Names | None] = dict.fromkeys(sizes)
    for kind, (count, names) in declared:
        key = NAME_FIELDS[kind]
        if count == sizes[kind]:
            found[kind] = names
        elif key not in kept:
            raise ValueError(
                f"{key} has {count} entries, but the matrices have {sizes[kind]} {key}"
            )
    if found["u"] and found["d"] and (both := set(found["u"]).intersection(found["d"])):
        raise ValueError(f"{min(both)!r} names both an input and a disturbance")
    labels = [n for kind, own in found.items() for n in own or naming.numbered(kind, sizes[kind])]
    stay = {name: unit for name, unit in units or () if name in labels or "units" not in kept}
    return (*found.values(), naming.units(stay, labels))


def _in_order(
    where: str, fields: dict[str, Any], names: dict[str, naming.Names | None]
) -> dict[str, Any]:
    """The fields, with those that are given by signal name put into the signals' order."""
    if fields["C"] is None and not names.get("y"):
        names["y"] = names.get("x")
    ordered = fields.copy()
    for key in _LABELLED:
        value = fields[key]
        if type(value) in naming.PLAIN:
            continue
        label = f"{where}: {key}"
        if key in _AXES and naming.is_frame(value):
            rows, columns = map(names.get, _AXES[key])
            ordered[key] = naming.by_rows_and_columns(label, value, rows, columns)
        elif key in BY_NAME:
            kind, absent = BY_NAME[key]
            ordered[key] = naming.by_columns(label, value, names.get(kind), absent)
        else:  # one row or column of a matrix
            ordered[key] = naming.by_columns(label, value, names.get("u" if key == "D" else "x"))
    return ordered

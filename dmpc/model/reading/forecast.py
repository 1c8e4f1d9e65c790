"""The two schedules with a form of their own: a forecast table, and matrices."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from dmpc._numbers import unknown
from dmpc._types import Array
from dmpc.model import checks, naming
from dmpc.model.keywords import KEYWORDS
from dmpc.model.layout import Layout
from dmpc.model.reading.clock import Clock, check_spacing, check_text_times, time_index
from dmpc.model.reading.lookup import Lookup
from dmpc.model.reading.pieces import Piece, numbers_in
from dmpc.model.structure import Structure

_FIELDS = [key for key in KEYWORDS if key != "paid"]
_FORM = "a column is named part.field or part.signal.field, as in 'site.buy' or 'room.air.x_min'"


def read_forecast(table: Any, layouts: Mapping[str, Layout], clock: Clock) -> dict[str, Piece]:
    """The columns of a DataFrame by keyword, with the values at time k in column k."""
    if naming.is_series(table) and isinstance(table.name, str):
        table = table.to_frame()
    if not naming.is_frame(table):
        raise TypeError(
            f"forecast must be a pandas DataFrame with a row a step, got {type(table).__name__}"
        )
    if not table.size:
        raise ValueError(f"forecast must have a row and a column, got shape {table.shape}")
    if (times := time_index(table.index)) is not None:
        clock.add("forecast", times, False)
    elif table.index.dtype.kind in "fiu":
        check_spacing("forecast", table.index)
    else:
        check_text_times("forecast", table.index)

    places: dict[str, list[int]] = defaultdict(list)
    for position, column in enumerate(table.columns.tolist()):
        key, entry = find_column(layouts, column)
        places[key] += (position, entry)
    values = numbers_in("forecast", table).T
    return {key: Piece(np.array(flat[1::2]), values[flat[::2]]) for key, flat in places.items()}


def find_column(layouts: Mapping[str, Layout], column: Any) -> tuple[str, int]:
    """The keyword and the entry that a label such as `room.air.x_min` names."""
    if isinstance(column, tuple):
        column = ".".join(str(level) for level in column if level != "")
    label, dot, key = str(column).strip().rpartition(".")
    if not dot:
        raise ValueError(f"forecast: column {column!r}: {_FORM}, and times belong in the index")
    if key not in _FIELDS:
        raise ValueError(f"forecast: column {column!r}: {unknown('field', key, _FIELDS)}; {_FORM}")
    try:
        return key, Lookup(layouts[KEYWORDS[key].signal], key).single(label)
    except ValueError as error:
        raise ValueError(f"forecast: column {column!r}: {error}") from None


def read_matrices(net: Structure, key: str, given: Any) -> dict[tuple[str, str], Array]:
    """The schedule "A" or "B", as arrays (rows, columns, steps) by (source, target)."""
    if not isinstance(given, Mapping):
        if len(net) != 1:
            raise TypeError(
                f"{key} must be a dict by subsystem or by (source, target), "
                f"got {type(given).__name__}"
            )
        given = {net.names[0]: given}
    found, members, plain = {}, net._members, net._plain
    couplings = net._incoming | net._outgoing if net._outgoing else net._incoming
    for name, value in given.items():
        source, target = name if isinstance(name, tuple) and len(name) == 2 else (name, name)
        for member, known in ((source, members), (target, couplings)):
            if member not in known:
                raise ValueError(f"{key}: {unknown('subsystem', member, known)}")
        own = source == target
        where = f"subsystem {target!r}" if own else f"coupling from {source!r} to {target!r}"
        part = net._subsystems.get(target) if own else couplings[target].get(source)
        if part is None:
            raise ValueError(f"{where}: {key} has a schedule, but the network has no such part")
        prompt = part.delay is None or (own and key == "A")
        if not plain and (part.f is not None or not prompt):
            cause = "dead time" if part.f is None else "nonlinear dynamics f"
            raise ValueError(f"{where}: a schedule of {key} does not work together with {cause}")
        if (source, target) in found:
            raise ValueError(f"{where}: {key} is given twice")
        if value is not None:
            columns = members[source].n_x if key == "A" else members[source].n_u
            found[source, target] = _matrices(where, key, value, members[target].n_x, columns)
    return found


def _matrices(where: str, key: str, value: Any, rows: int, columns: int) -> Array:
    array = checks.numbers(where, key, value)
    if rows == columns == 1 and array.ndim == 1:
        array = array[None, None]
    elif array.ndim < 3:
        array = checks.matrix(where, key, array, rows, columns)[..., None]
    if array.shape[:-1] != (rows, columns) or not array.size:
        raise ValueError(
            f"{where}: {key} must have shape ({rows}, {columns}, steps), with time in the third "
            f"axis, got {array.shape}"
        )
    if not checks.all_finite(array):
        step = np.isfinite(array).all(axis=(0, 1)).argmin()
        raise ValueError(f"{where}: {key} must be finite, but holds NaN or infinity at step {step}")
    return array

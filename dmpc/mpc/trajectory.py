"""A network's signals over time, with their names, limits and prices, as data for a plot."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.display.trajectory import Entry, Series, Trajectory
from dmpc.model.matrices import stack
from dmpc.model.reader import ScheduleReader
from dmpc.model.reading.clock import with_zone
from dmpc.model.signals import Signal, held
from dmpc.model.structure import Structure
from dmpc.model.summary import flow_unit


def trajectory(
    net: Structure, time: Array, values: Mapping[str, Array], given: Mapping[str, Array]
) -> Trajectory:
    """`values` has "x", "y", "u" and "flows". Column k of a `given` schedule holds at time[k]."""
    reader, steps = ScheduleReader(net), len(time) - 1

    def field(key: str) -> Array:
        return given[key] if key in given else reader.default(key)

    series = {
        kind: Series(
            entries(net, kind),
            values[kind],
            (field(f"{kind}_min"), field(f"{kind}_max")),
            given.get(f"{kind}_ref"),
        )
        for kind in "xyu"
    }
    series["d"] = Series(entries(net, "d"), held(field("d"), steps))
    meters = net._meters
    rows = [reader.signals["row"].slices[name].start for name in meters]
    series["flows"] = Series(
        [Entry(name, 0, "flow", flow_unit(net, meter)) for name, meter in meters.items()],
        values["flows"],
        (field("lower")[rows], field("upper")[rows]),
        field("base") if field("base").any() else None,
    )
    buy, sell = np.broadcast_arrays(field("buy"), field("sell"))
    series["prices"] = _prices(
        steps,
        ([Entry(name, 0, "buy price", None) for name in meters], buy),
        ([Entry(name, 1, "sell price", None) for name in meters], sell * (sell != buy).any()),
        *(
            (
                [e._replace(label=f"{e.label} price", unit=None) for e in series[k].entries],
                field(key),
            )
            for k, key in (("u", "u_price"), ("x", "x_price"))
            if field(key).any()
        ),
    )
    has_outputs = not given.keys().isdisjoint(("y_ref", "y_min", "y_max")) or any(
        part.C is not None or part.y_min is not None for part in net._subsystems.values()
    )
    shown = ["x", *["y"] * has_outputs, "u", "flows", "prices"]
    return Trajectory(time, "step" if net.dt is True else "time", series, shown)


def entries(net: Structure, kind: str) -> list[Entry]:
    """The owner, label and unit of each entry of "x", "y", "u" or "d"."""
    return [
        Entry(name, k, part.label(kind, k), part.unit(kind, k))
        for name, part in net._subsystems.items()
        for k in range(getattr(part, f"n_{kind}"))
    ]


def model_outputs(net: Structure, states: Array) -> Array:
    """y = y_op + C (x − x_op), for a column of `states` at each step."""
    if all(part.C is None and part.y_op is None for part in net._subsystems.values()):
        return states
    x_op, y_op = (Signal(kind, net._subsystems).operating_point[:, None] for kind in "xy")
    return y_op + stack(net).C @ (states - x_op)


def continued(index: Any, first: int, count: int) -> Any:
    """`count` entries of a pandas time index from `first` on, going on past its end.

    It is `None` without an index, or if the index does not tell its spacing.
    """
    if index is None or not len(index):
        return None
    if len(index) >= first + count:
        return index[first : first + count]
    if (zoned := with_zone(index)) is not index:
        return continued(zoned, first, count).tz_localize(None)
    import pandas as pd

    spacing = index.freq or (index[-1] - index[-2] if len(index) > 1 else None)
    if spacing is None:
        return None
    ranges = {pd.PeriodIndex: pd.period_range, pd.TimedeltaIndex: pd.timedelta_range}
    beyond = first + count - len(index)
    more = ranges.get(type(index), pd.date_range)(index[-1], periods=beyond + 1, freq=spacing)
    return index.append(more[1:])[first:].rename(index.name)


def dates(index: Any, first: int, count: int) -> Any:
    """The same as datetimes, or `None` if the index has no dates."""
    index = continued(with_zone(index), first, count)
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    return index.to_pydatetime() if hasattr(index, "to_pydatetime") else None


def _prices(steps: int, *blocks: tuple[list[Entry], Array]) -> Series:
    """The prices that are not zero throughout."""
    names = [entry for block, _ in blocks for entry in block]
    values = np.vstack([held(prices, steps) for _, prices in blocks])
    rows = np.flatnonzero(values.any(axis=1))
    return Series([names[k] for k in rows], values[rows])

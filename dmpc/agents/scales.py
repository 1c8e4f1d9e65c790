"""What an agent knows of the size and the cost of its signals at the present step."""

from typing import NamedTuple

import numpy as np

from dmpc._types import Array
from dmpc.agents.decomposition import Assignment
from dmpc.agents.local_network import LocalNetwork
from dmpc.agents.penalty import curvatures
from dmpc.model.network import Network
from dmpc.model.schedules import Schedules

_DRIFT = 2.0  # the factor by which a weight may change before the penalty follows it


class Scales(NamedTuple):
    """The first four have an entry for each common signal, with 0 where nothing is known."""

    span: Array  # the range that the limits leave to an own signal
    reach: Array  # the change of an own signal that costs as much as an input's whole range
    curvature: Array
    price: Array  # for the copy of a meter's member: the size of the tariff
    input_span: Array
    input_weight: Array


class ScaleEstimator:
    """Reads an agent's scales from its model and schedules. A price counts as price / range."""

    def __init__(self, net: Network, assignment: Assignment, local: LocalNetwork, steps: int):
        self._assignment, self._local, self._steps = assignment, local, steps
        self._owned = assignment.owned
        joined = (interface.target for interface in assignment.interfaces if not interface.source)
        self._rows = [net._joint[name] for name in dict.fromkeys([*assignment.hosted, *joined])]
        self._known: tuple[Array, Array] | None = None  # weights, and the curvatures from them
        self._without_schedules: Scales | None = None

    def __call__(self, schedules: Schedules) -> Scales:
        if schedules:
            return self._estimate(schedules)
        self._without_schedules = self._without_schedules or self._estimate(schedules)
        return self._without_schedules

    def forget(self) -> None:
        self._known = self._without_schedules = None

    def _estimate(self, schedules: Schedules) -> Scales:
        reader, assignment = self._local.reader, self._assignment
        spans, weights = {}, {}
        for kind, key in (("x", "Q"), ("u", "R")):
            spans[kind] = span = self._span(schedules, kind)
            price = np.abs(reader.value(schedules, f"{kind}_price")).max(axis=1)
            weights[kind] = reader.value(schedules, key).mean(axis=1) + price / span
        stacked = np.concatenate([*weights.values()])
        if self._known is None or not _alike(stacked, self._known[0]):
            of_x, of_u = (reader.signals[kind].slices for kind in "xu")
            diagonals = {
                name: (weights["x"][of_x[name]], weights["u"][of_u[name]])
                for name in assignment.subsystems
            }
            found = curvatures(self._local.net, self._rows, assignment, self._steps, diagonals)
            self._known = stacked, found

        tariffs = np.maximum(
            *(np.abs(reader.value(schedules, k)).max(axis=1) for k in ("buy", "sell"))
        )
        tariff = {
            name: price + meter.peak / self._steps**0.5  # a peak is spread over several steps
            for (name, meter), price in zip(
                reader.signals["meter"].parts.items(), tariffs, strict=True
            )
        }
        ranges, prices = [np.zeros(0)], [np.zeros(0)]
        for interface in assignment.interfaces:
            owned, span = interface.owner == assignment.name, np.zeros(interface.size)
            for kind in "xu" if owned else "":
                for name, M in getattr(interface, kind).items():
                    entries = spans[kind][reader.signals[kind].slices[name]]
                    span += (np.abs(M) * np.where(M != 0, entries, 0.0)).sum(axis=1)
            ranges.append(span)
            prices.append(
                np.full(interface.size, 0.0 if owned else tariff.get(interface.target, 0))
            )
        own = slice(len(self._local.entries["u"]))
        span, input_span = (
            np.nan_to_num(a, posinf=0) for a in (np.hstack(ranges), spans["u"][own])
        )
        costs, curvature = weights["u"][own] * input_span**2, self._known[1]
        cost = costs[costs > 0].min() if costs.any() else 0.0
        reach = np.sqrt(cost / np.where(self._owned & (curvature > 0), curvature, np.inf))
        return Scales(span, reach, curvature, np.hstack(prices), input_span, weights["u"][own])

    def _span(self, schedules: Schedules, kind: str) -> Array:
        """From the lowest to the highest finite limit, in the network or the schedule; else inf."""
        reader, ends = self._local.reader, []
        for key, sign in ((f"{kind}_min", -1), (f"{kind}_max", 1)):
            limits = sign * np.hstack([reader.default(key), reader.value(schedules, key)])
            ends.append(np.where(np.isfinite(limits), limits, -np.inf).max(axis=1))
        span = ends[0] + ends[1]
        return np.where(span > 0, span, np.inf)


def _alike(a: Array, b: Array) -> bool:
    return bool(((a <= _DRIFT * b) & (b <= _DRIFT * a)).all())

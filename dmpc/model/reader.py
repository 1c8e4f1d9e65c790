"""From the keywords of a call to checked schedules."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dmpc._numbers import FAR, unknown
from dmpc._types import Array, Index, Mask
from dmpc.model import checks
from dmpc.model.keywords import KEYWORDS, MATRICES, NAMES, ORDERED, REFERENCE, WEIGHT
from dmpc.model.parts import SELL_ABOVE_BUY, Penalty
from dmpc.model.reading.clock import Clock
from dmpc.model.reading.defaults import Defaults
from dmpc.model.reading.forecast import read_forecast, read_matrices
from dmpc.model.reading.pieces import Piece, Splitter, assemble
from dmpc.model.schedules import EMPTY, TERMINAL, Schedules, ahead
from dmpc.model.signals import Signal, first_in_time, held, spelt
from dmpc.model.structure import Structure

_REFERENCES = {key: word.signal for key, word in KEYWORDS.items() if word.role == REFERENCE}


class ScheduleReader:
    """Reads references, disturbances and schedules for a network, which must not change."""

    def __init__(self, net: Structure, signals: Mapping[str, Signal] | None = None) -> None:
        self._net, self._signals = net, signals

    @cached_property
    def signals(self) -> dict[str, Signal]:
        """The layouts of "x", "u", "y", "d", "row" and "meter"."""
        net, meters = self._net, self._net._meters
        rows = {name: part for name, part in net._joint.items() if not isinstance(part, Penalty)}
        sizes = np.array([len(part.lower) for part in rows.values()], np.int64)
        return {
            **(self._signals or {kind: Signal(kind, net._subsystems) for kind in "xuyd"}),
            "row": Signal("row", rows, sizes),
            "meter": Signal("meter", meters, np.ones(len(meters), np.int64)),
        }

    def read(self, keywords: Mapping[str, Any], horizon: int | None = None) -> Schedules:
        """The schedules of one plan, or without `horizon` those of a run."""
        if not keywords:
            return EMPTY
        if (plain := self._plain_references(keywords, horizon)) is not None:
            return plain
        if len(keywords) == 1 and type(window := keywords.get("forecast")) is Schedules:
            return self._with_window(window, {}, horizon)
        for key in keywords:
            if key not in KEYWORDS and key not in NAMES:
                raise TypeError(self._unknown(key))
        given = {key: value for key, value in keywords.items() if value is not None}
        forecast = given.pop("forecast", None)
        if isinstance(forecast, Schedules):
            return self._with_window(forecast, given, horizon)
        if not given and forecast is None:
            return EMPTY

        clock, matrices, pieces, foreseen = Clock(), {}, {}, {}
        if forecast is not None:
            foreseen = read_forecast(forecast, self.signals, clock)
            pieces = {key: [self._foreseen(key, p, horizon)] for key, p in foreseen.items()}
        for key, value in given.items():
            if key not in MATRICES:
                pieces[key] = pieces.get(key, []) + self._split(key, value, horizon, clock)
            elif by_pair := read_matrices(self._net, key, value):
                matrices[key] = {pair: _cut(M, horizon) for pair, M in by_pair.items()}

        arrays, masks = {}, {}
        for key, parts in pieces.items():
            if parts:
                arrays[key], masks[key] = self._assemble(key, parts, horizon)
        if "buy" in arrays or "sell" in arrays:
            self._complete_tariff(arrays, masks)
        for low, high in ORDERED:
            if low in arrays or high in arrays:
                self._check_order(low, high, arrays, masks, horizon, foreseen)
        arrays = {key: _cut(columns, horizon) for key, columns in arrays.items()}
        rows = self._first_steps if "lower" in arrays or "upper" in arrays else None
        return Schedules(arrays, masks, matrices, clock.index, frozenset(foreseen), rows)

    def default(self, key: str) -> Array:
        """The network's own value of a keyword, as one column."""
        return self._defaults[key][:, None]

    def value(self, schedules: Schedules, key: str) -> Array:
        """A keyword's schedule, or the network's own value."""
        return schedules.arrays[key] if key in schedules.arrays else self.default(key)

    def unused(
        self, schedules: Schedules, states_read: bool = False, outputs_read: bool = False
    ) -> list[str]:
        """A warning for each keyword that has no effect on some part.

        `states_read` and `outputs_read` say that more than the weights reads those references.
        """
        skipped = {"x_ref": states_read, "u_ref": False, "y_ref": outputs_read, "paid": False}
        texts = []
        for key in schedules.arrays:
            if not skipped.get(key, True) and (text := self._defaults.unused(key, schedules)):
                texts.append(text)
        return texts

    @cached_property
    def _defaults(self) -> Defaults:
        return Defaults(self.signals)

    @cached_property
    def _first_steps(self) -> Index:
        parts = self.signals["row"].parts.values()
        firsts = (np.where(p.with_input, 0, TERMINAL if p.terminal else 1) for p in parts)
        return np.concatenate([np.zeros(0, np.int64), *firsts])

    @cached_property
    def _everything(self) -> dict[str, Mask]:
        return {key: np.ones(self.signals[kind].size, bool) for key, kind in _REFERENCES.items()}

    def _plain_references(
        self, keywords: Mapping[str, Any], horizon: int | None
    ) -> Schedules | None:
        """The short way for the usual call of a small controller: references as plain arrays."""
        arrays, given = {}, {}
        for key, value in keywords.items():
            if key not in _REFERENCES:
                return None
            if value is None:
                continue
            signal = self.signals[_REFERENCES[key]]
            if (columns := signal.plain(value, True)) is not None:
                given[key] = self._everything[key]
            elif (parts := signal.plain_parts(value)) is not None:
                columns, given[key] = parts
            else:
                return None
            arrays[key] = _cut(columns, horizon) if columns.ndim == 2 else columns[:, None]
        return Schedules(arrays, given) if arrays else EMPTY

    def _unknown(self, key: str) -> str:
        if key in ("P", "S", "C", "D", "E", "soft", "peak", "delay", "params", "weight", "target"):
            return f"{key} takes no schedule; change it with net.update and mpc.update"
        return unknown("keyword", key, NAMES)

    def _with_window(
        self, window: Schedules, given: dict[str, Any], steps: int | None
    ) -> Schedules:
        """Schedules that are checked already, with further keywords."""
        for key, columns in window.arrays.items():
            fits = steps is None or columns.shape[1] in (1, steps)
            if len(columns) != self.signals[KEYWORDS[key].signal].size or not fits:
                raise ValueError(f"forecast: its {key} was read for another network or horizon")
        more = self.read(given, steps)
        if not more:
            return window
        for group in (*ORDERED, *zip(NAMES)):
            if all(any(k in s.arrays or k in s.matrices for k in group) for s in (window, more)):
                raise ValueError(f"{' or '.join(group)} is given both in forecast and beside it")
        return replace(
            window,
            arrays=window.arrays | more.arrays,
            given=window.given | more.given,
            matrices=window.matrices | more.matrices,
            first_steps=more.first_steps if window.first_steps is None else window.first_steps,
        )

    def _split(self, key: str, value: Any, horizon: int | None, clock: Clock) -> list[Piece]:
        keyword = KEYWORDS[key]
        layout = self.signals[keyword.signal]
        if layout.noun != "subsystem" and not layout.size and not isinstance(value, Mapping):
            raise ValueError(f"{key} is given, but the network has no {layout.noun}")
        pieces = Splitter(
            layout,
            key,
            absent=keyword.absent,
            uniform=keyword.role != REFERENCE,
            clock=clock,
            may_lead=horizon is not None and keyword.first != 0,
        ).split(value)
        for piece in pieces:
            self._check_values(key, piece, horizon)
        return pieces

    def _foreseen(self, key: str, piece: Piece, horizon: int | None) -> Piece:
        """A forecast's columns; for one plan, from the first step at which they count."""
        self._check_values(key, piece, None)
        first = KEYWORDS[key].first
        if horizon is None or first == 0:
            return piece
        firsts = self._first_steps[piece.entries] if first is None else first
        steps = piece.values.shape[1]
        return Piece(piece.entries, ahead(piece.values, firsts, 0, steps, horizon))

    def _check_values(self, key: str, piece: Piece, horizon: int | None) -> None:
        """Refuse what the keyword cannot take, and make far limits infinite."""
        keyword, values = KEYWORDS[key], piece.values
        absent = keyword.absent
        if absent is not None:
            furthest = values.max(initial=0) if absent > 0 else -values.min(initial=0)
            if not furthest < FAR:
                values[values >= FAR if absent > 0 else values <= -FAR] = absent
            wrong = ~(values > -absent if absent > 0 else values < -absent)
            rule = f"must be a number, or {absent} for no limit"
        elif keyword.role == WEIGHT:
            wrong, rule = ~((values >= 0) & (values < np.inf)), "must be finite and ≥ 0"
        elif checks.all_finite(values):
            return
        else:
            wrong, rule = ~np.isfinite(values), "must be finite"
        if wrong.any():
            row, step = first_in_time(wrong)
            entry = row if piece.entries is None else int(piece.entries[row])
            where, field = self.signals[keyword.signal].describe(entry, key)
            at = self._at(key, entry, step, horizon) if values.shape[1] > 1 else ""
            raise ValueError(f"{where}: {field} {rule}, got {spelt(values[row, step])}{at}")

    def _assemble(self, key: str, pieces: list[Piece], horizon: int | None) -> tuple[Array, Mask]:
        keyword = KEYWORDS[key]
        layout = self.signals[keyword.signal]
        columns, given = assemble(layout, key, pieces, self._defaults[key])
        if key == "paid" and columns.shape[1] != 1:
            raise ValueError("paid is one number for each meter, not a schedule")
        if keyword.role == WEIGHT:
            self._defaults.check_diagonal(key, pieces, given)
        if keyword.first is None and horizon is not None:
            terminal = self._first_steps == TERMINAL
            columns[terminal] = columns[terminal, :1]
        return columns, given

    def _complete_tariff(self, arrays: dict[str, Array], masks: dict[str, Mask]) -> None:
        """Both prices, with `sell` following `buy` where neither call nor meter gives it."""
        for key in ("buy", "sell"):
            arrays.setdefault(key, self.default(key))
            masks.setdefault(key, np.zeros(len(arrays[key]), bool))
        follows = [part.sell is None for part in self.signals["meter"].parts.values()]
        follows = np.array(follows, bool) & ~masks["sell"]
        if follows.any():
            steps = max(arrays["buy"].shape[1], arrays["sell"].shape[1])
            buy, sell = held(arrays["buy"], steps), held(arrays["sell"], steps)
            arrays["sell"] = np.where(follows[:, None], buy, sell)

    def _check_order(
        self,
        low: str,
        high: str,
        arrays: Mapping[str, Array],
        masks: Mapping[str, Mask],
        horizon: int | None,
        foreseen: Mapping[str, Piece],
    ) -> None:
        lower, upper = (arrays[key] if key in arrays else self.default(key) for key in (low, high))
        steps = max(lower.shape[1], upper.shape[1])
        lower, upper = (a if a.shape[1] in (1, steps) else held(a, steps) for a in (lower, upper))
        wrong = lower > upper
        if not wrong.any():
            return
        entry, step = first_in_time(wrong)
        layout, sides = self.signals[KEYWORDS[low].signal], []
        for key, columns in ((low, lower), (high, upper)):
            where, field = layout.describe(entry, key)
            owner = "" if key in masks and masks[key][entry] else "the network's "
            sides.append(f"{owner}{field} = {columns[entry, min(step, columns.shape[1] - 1)]:g}")
        at = self._at(low, entry, step, horizon) if steps > 1 else ""
        if at and horizon is not None and (low in foreseen or high in foreseen):
            at = f" at step {self._time(low, entry, step, horizon)}"
        reason = f"; {SELL_ABOVE_BUY}" if low == "sell" else ""
        raise ValueError(f"{where}: {sides[0]} is above {sides[1]}{at}{reason}")

    def _at(self, key: str, entry: int, column: int, horizon: int | None) -> str:
        time = column if horizon is None else self._time(key, entry, column, horizon)
        return f" at step {column}" + ("" if time == column else f" of the schedule (t = {time})")

    def _time(self, key: str, entry: int, column: int, horizon: int) -> int:
        first = KEYWORDS[key].first
        first = int(self._first_steps[entry]) if first is None else first
        return horizon if first == TERMINAL else first + column


def _cut(columns: Array, horizon: int | None) -> Array:
    """One column or `horizon` of them, each entry's adjacent in memory."""
    if horizon is None or columns.shape[-1] in (1, horizon):
        return np.ascontiguousarray(columns)
    return held(columns, horizon)

"""Relaxed ADMM on one agent's common signals.

The method is that of Bastianello, Carli, Schenato and Todescato (arXiv:1901.09252). Their state
z = ρ · centre + price is kept as its two parts, and their message 2ρs − z = ρs − λ is sent as the
plan s and the multiplier λ. So a message keeps its meaning while the two ends differ on ρ.

    s = argmin f(s) + ½ ρ |s − centre|² − price · s          λ = price + ρ (centre − s)
    when (s', λ') arrives:    centre += a (s' − centre)      price += a (−λ' − price)
"""

from typing import NamedTuple

import numpy as np

from dmpc._types import Array, Mask
from dmpc.agents.decomposition import Assignment
from dmpc.agents.message import Flag, Message
from dmpc.agents.penalty import agreed
from dmpc.agents.scales import Scales
from dmpc.model.network import Network
from dmpc.model.parts import Constraint, Penalty

_RELAXATION = 0.8  # a; it must be below 1 for convergence under loss and on linear programs
# Towards a silent neighbour, a copy is held to its last plan with this multiple of ρ, and an own
# signal let go with the inverse. A hard limit in its place could make the problem infeasible.
_STIFF = 1e3
_GROWTH = 2.0  # of an unlimited signal's plan, before its announced range and with it ρ follow
_FIRST_ADAPTATION = 10  # rounds; the intervals then grow, so that ρ settles
_INTERVAL_GROWTH = 1.3
_LARGEST_CHANGE = 4.0  # of ρ in one adaptation
# The curvature of a subsystem at a state limit, over the model's. Much less lets platoons exceed
# their limits in ten rounds, and much more slows their agreement.
_AT_LIMITS = 50.0
_SETTLED = 1e-6  # of the range; smaller changes are the local solver's noise, and leave ρ alone
_LARGEST_GAIN = 1e4  # of ρ over the model's, either way
_PENALTIES = 1e-100, 1e100  # ρ stays between these whatever is announced, so that nothing overflows
_INACTIVE = 1e-4  # a multiplier below this times ρ and the signal's size is a solver's rounding
_NEGLIGIBLE = 1e-3  # a signal counts as zero if its cost is this squared of the largest one's

_PLANS = "centre", "price", "values", "multipliers", "their_values", "their_multipliers"
_MEMORY = (*_PLANS, "their_scales", "gain", "met", "assumed")


class Terms(NamedTuple):
    """The cost ½ weight · dist(s − centre, [lower, upper])² of each signal. `None` is [0, 0]."""

    weight: Array
    centre: Array
    interval: tuple[Array, Array] | None = None


class Consensus:
    """All arrays have a line for each common signal; those of plans have a column a stage."""

    centre: Array
    price: Array
    values: Array
    multipliers: Array
    their_values: Array
    their_multipliers: Array

    def __init__(self, net: Network, assignment: Assignment, steps: int) -> None:
        interfaces, each = assignment.interfaces, assignment.each
        self._owned, self._coupling = assignment.owned, each(lambda i: bool(i.source))
        self._limit = each(lambda i: not (i.source or isinstance(net._joint[i.target], Penalty)))
        self._stages = ~each(lambda i: i.terminal)[:, None] | (np.arange(steps) == steps - 1)
        self._allotted, self._equality = np.zeros((2, len(self._owned)), bool)
        ends = np.cumsum([interface.size for interface in interfaces])
        for interface, end in zip(interfaces, ends, strict=True):
            if not interface.source and isinstance(row := net._joint[interface.target], Constraint):
                lines = slice(end - interface.size, end)
                self._allotted[lines] = self._owned[lines]
                self._equality[lines] = (row.lower == row.upper) @ interface.effect
        self.forget()

    def forget(self) -> None:
        count = len(self._owned)
        for name in _PLANS:
            setattr(self, name, np.zeros(self._stages.shape))
        self.their_scales, self.gain = np.zeros((2, count)), np.ones(count)
        self.met, self.assumed = np.zeros((2, count), bool)  # ever heard; taken to be silent
        self._limited = np.zeros(count, bool)  # met a state limit in this step
        self.penalty = np.zeros(count)

    def adopt(self, lines: slice, old: "Consensus", old_lines: slice) -> None:
        """Continue a border that a change of the network has left as it was."""
        for name in _MEMORY:
            axis = (slice(None),) * (name == "their_scales")
            getattr(self, name)[(*axis, lines)] = getattr(old, name)[(*axis, old_lines)]

    def shift(self, stages: int) -> None:
        """Move all plans on in time, with their last column held."""
        steps = self._stages.shape[1]
        later = np.minimum(np.arange(steps) + min(stages, steps), steps - 1)
        for name in _PLANS:
            setattr(self, name, getattr(self, name)[:, later] * self._stages)
        # What a silent neighbour paid for a coupling ends with its plan.
        self.their_multipliers[self.assumed & self._coupling, max(steps - stages, 0) :] = 0.0

    def begin(self, scales: Scales, values: Array) -> None:
        """Start a step from the agent's last plan, in which the signals have these values."""
        self._scales, self._stale = scales, True
        self._planned = values * self._stages
        self._span = np.where(scales.span > 0, scales.span, scales.reach)  # as announced
        self._follow(self._planned)
        self._has_plan = False  # in this step
        self._mark: tuple[Array, Array] | None = None
        self._next_adaptation = _FIRST_ADAPTATION

    def terms(self) -> Terms:
        """What the local problem pays for each signal."""
        if self._stale:
            self._choose_penalty()
        if self.assumed.any() or not self.met.all():
            return self._terms_in_silence()
        return Terms(self.penalty, self.centre + self.price / self.penalty[:, None])

    def take(self, values: Array, at_limits: Mask) -> None:
        """Take the solution of the local problem."""
        self.values = values * self._stages
        self.multipliers = self.price + self.penalty[:, None] * (self.centre - self.values)
        self._follow(self.values)
        self._limited = at_limits | (self._limited & self._has_plan)
        self._stale = self._has_plan = True
        unheard = self.assumed | ~self.met
        self.multipliers[unheard] = -self.their_multipliers[unheard]

    def hear(self, lines: slice, message: Message) -> None:
        owned, (values, multipliers) = self._owned[lines], message[-2:]
        if not message.flags & Flag.ACQUAINTED.value:
            values = np.where(owned[:, None], self.values[lines], values)
        if not self.met[lines.start]:  # start from the owner's plan
            self.centre[lines] = np.where(owned[:, None], self.values[lines], values)
        self.their_values[lines], self.their_multipliers[lines] = message[-2:]
        self.centre[lines] += _RELAXATION * (values - self.centre[lines])
        self.price[lines] -= _RELAXATION * (multipliers + self.price[lines])
        self.met[lines], self.assumed[lines] = True, False
        self.their_scales[:, lines] = message.scales[:2]
        self.gain[lines][owned] = message.scales[2, owned].clip(1 / _LARGEST_GAIN, _LARGEST_GAIN)
        self._stale = True

    def adapt(self, round_: int) -> None:
        """Move ρ towards the ratio of the changes of price and centre since the last time.

        The model cannot tell which limits will bind. This is the rule for the primal weight in
        PDLP (Applegate and others, 2021). The end that holds the copy decides.
        """
        if round_ < self._next_adaptation:
            return
        self._next_adaptation = max(round_ + _FIRST_ADAPTATION, int(_INTERVAL_GROWTH * round_))
        if self._mark is not None:
            moved, repriced = (
                np.linalg.norm(now - then, axis=1)
                for now, then in zip((self.centre, self.price), self._mark, strict=True)
            )
            size = np.maximum(self.their_scales[0], self._magnitude(self.their_values))
            own = ~self._owned & ~self.assumed & (moved + repriced / self.penalty > _SETTLED * size)
            with np.errstate(divide="ignore", over="ignore"):
                change = np.sqrt(repriced[own] / (self.penalty * moved)[own])
            change = change.clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            self.gain[own] = (self.gain[own] * change).clip(1 / _LARGEST_GAIN, _LARGEST_GAIN)
            self._stale = True
        self._mark = self.centre.copy(), self.price.copy()

    def announcement(self) -> Array:
        """The scales that the neighbours are told."""
        return np.array([self._span, self._own_curvature(), self.gain])

    def disagreement(self, their_values: Array) -> float:
        """The largest gap between the two ends, as a part of the signal's range."""
        span = np.maximum(self._span, self.their_scales[0])
        return _largest(self.values - their_values, np.maximum(span, self._magnitude(their_values)))

    def residual(self, cost_scale: float) -> float:
        """The primal and dual residuals, relative to the smallest change that matters.

        That is the change which costs `cost_scale`, if the limits and the plan allow so little.
        """
        span = self._scales.span
        scale = np.maximum(self._magnitude(self.their_values), np.sqrt(cost_scale / self.penalty))
        scale = np.where(span > 0, np.minimum(span, scale), scale)
        dual = _largest(self.multipliers + self.their_multipliers, scale * self.penalty)
        return max(_largest(self.values - self.their_values, scale), dual)

    def _terms_in_silence(self) -> Terms:
        """The terms if some neighbours are taken to follow their last plans and prices."""
        held, kept = self.assumed & ~self._owned, (self.assumed | ~self.met) & self._owned
        # Where a constraint was active, a member keeps within what the host has allotted to it.
        capped = self.assumed & self.met & self._allotted
        # In a meter or penalty it stays near its last plan, which the host counts on.
        free = kept & (self._coupling | ~self.met) & (self._scales.curvature > 0)
        weight = self.penalty * np.select([held | capped, free], [_STIFF, 1 / _STIFF], 1.0)
        centre, price = self.centre.copy(), self.price.copy()
        centre[kept], centre[held | capped] = self._planned[kept], self.their_values[held | capped]
        price[held | kept] = -self.their_multipliers[held | kept]
        interval = None
        if (one_sided := (capped & ~self._equality)[:, None]).any():
            noise = (_INACTIVE * self.penalty * self._magnitude(self.their_values))[:, None]
            interval = (
                np.where(one_sided & (self.their_multipliers >= -noise), -np.inf, 0.0),
                np.where(one_sided & (self.their_multipliers <= noise), np.inf, 0.0),
            )
        return Terms(weight, centre + price / weight[:, None], interval)

    def _magnitude(self, their_values: Array) -> Array:
        largest = np.maximum(np.abs(self.values), np.abs(their_values)).max(axis=1)
        root = np.sqrt(self.penalty)
        return np.maximum(largest, _NEGLIGIBLE * (root * largest).max(initial=0.0) / root)

    def _follow(self, values: Array) -> None:
        """An own signal without limits has its largest planned value in place of a range."""
        planned = np.abs(values).max(axis=1)
        grown = self._owned & (self._scales.span == 0) & (planned > _GROWTH * self._span)
        if grown.any():
            self._span[grown], self._stale = planned[grown], True

    def _own_curvature(self) -> Array:
        """A host's own terms in a row stand in for a member that has no estimate."""
        span, theirs = self.their_scales
        needed = self._owned | ~self._limit | (theirs == 0)
        return needed * self._scales.curvature * np.where(
            self._limited, _AT_LIMITS, 1.0
        ) + self._scales.price / np.where(span > 0, span, np.inf)

    def _choose_penalty(self) -> None:
        span = np.maximum(self._span, self.their_scales[0])
        best = self.gain * agreed(self._own_curvature(), self.their_scales[1], self._limit, span)
        self.penalty, self._stale = best.clip(*_PENALTIES), False


def _largest(gaps: Array, scale: Array) -> float:
    largest = np.abs(gaps).max(axis=1)
    return float((largest / np.maximum(scale, np.finfo(float).tiny)).max(initial=0.0))

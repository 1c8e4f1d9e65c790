"""Relaxed ADMM on one agent's common signals.

The method is that of Bastianello, Carli, Schenato and Todescato (arXiv:1901.09252). Their state
z = ρ · centre + price is kept as its two parts, and their message 2ρs − z = ρs − λ is sent as the
plan s and the multiplier λ. So a message keeps its meaning while the two ends differ on ρ.

    s = argmin f(s) + ½ ρ |s − centre|² − price · s          λ = price + ρ (centre − s)
    when (s', λ') arrives:    centre += a (s' − centre)      price += a (−λ' − price)
"""

from collections.abc import Sequence

import numpy as np

from dmpc._types import Array, Mask
from dmpc.agents.decomposition import Assignment
from dmpc.agents.message import Flag, Message
from dmpc.agents.penalty import agreed
from dmpc.agents.scales import Scales
from dmpc.model.network import Network
from dmpc.model.parts import Penalty

_RELAXATION = 0.8  # a; it must be below 1 for convergence under loss and on linear programs
# Towards a silent neighbour, a copy is held to its last plan with this multiple of ρ, and an own
# signal let go with the inverse. A hard limit in its place could make the problem infeasible.
_STIFF = 1e3
_DRIFT = 1.5  # the factor by which ρ may be off before the local matrices are changed for it
_FIRST_ADAPTATION = 10  # rounds; the intervals then grow, so that ρ settles
_INTERVAL_GROWTH = 1.3
_LARGEST_CHANGE = 4.0  # of ρ in one adaptation
_LARGEST_GAIN = 1e4  # of ρ over the model's, either way
_NEGLIGIBLE = 1e-3  # a signal counts as zero if its cost is this squared of the largest one's

_PLANS = "centre", "price", "values", "multipliers", "their_values", "their_multipliers"
_MEMORY = (*_PLANS, "their_scales", "gain", "met", "assumed")


class Consensus:
    """All arrays have a line for each common signal; those of plans have a column a stage."""

    centre: Array
    price: Array
    values: Array
    multipliers: Array
    their_values: Array
    their_multipliers: Array

    def __init__(self, net: Network, assignment: Assignment, steps: int) -> None:
        interfaces = assignment.interfaces

        def each(flags: Sequence[bool]) -> Mask:
            return np.array(flags, bool).repeat([interface.size for interface in interfaces])

        self._owned = each([i.owner == assignment.name for i in interfaces])
        self._coupling = each([bool(i.source) for i in interfaces])
        self._limit = each(
            [not (i.source or isinstance(net._joint[i.target], Penalty)) for i in interfaces]
        )
        self._stages = ~each([i.terminal for i in interfaces])[:, None] | (
            np.arange(steps) == steps - 1
        )
        self.forget()

    def forget(self) -> None:
        count = len(self._owned)
        for name in _PLANS:
            setattr(self, name, np.zeros(self._stages.shape))
        self.their_scales, self.gain = np.zeros((2, count)), np.ones(count)
        self.met, self.assumed = np.zeros((2, count), bool)  # ever heard; taken to be silent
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
        self._mark: tuple[Array, Array] | None = None
        self._next_adaptation = _FIRST_ADAPTATION

    def terms(self) -> tuple[Array, Array]:
        """The weight and the centre of each signal's term in the local problem."""
        if self._stale:
            self._choose_penalty()
        weight, centre, price = self.penalty, self.centre, self.price
        if self.assumed.any() or not self.met.all():
            held, kept = self.assumed & ~self._owned, (self.assumed | ~self.met) & self._owned
            # In a row the agent stays near its last plan, which the host counts on.
            free = kept & (self._coupling | ~self.met) & (self._scales.curvature > 0)
            weight = weight * np.where(held, _STIFF, np.where(free, 1 / _STIFF, 1.0))
            centre, price = centre.copy(), price.copy()
            centre[held], price[held] = self.their_values[held], 0.0
            centre[kept], price[kept] = self._planned[kept], -self.their_multipliers[kept]
        return weight, centre + price / weight[:, None]

    def take(self, values: Array) -> None:
        """Take the solution of the local problem."""
        self.values = values * self._stages
        self.multipliers = self.price + self.penalty[:, None] * (self.centre - self.values)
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
            own = ~self._owned & ~self.assumed & (moved + repriced > 0)
            with np.errstate(divide="ignore", over="ignore"):
                change = np.sqrt(repriced[own] / (self.penalty * moved)[own])
            change = change.clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            self.gain[own] = (self.gain[own] * change).clip(1 / _LARGEST_GAIN, _LARGEST_GAIN)
            self._stale = True
        self._mark = self.centre.copy(), self.price.copy()

    def announcement(self) -> Array:
        """The scales that the neighbours are told."""
        return np.array([self._own_span(), self._own_curvature(), self.gain])

    def disagreement(self, their_values: Array) -> float:
        """The largest gap between the two ends, as a part of the signal's range."""
        span = np.maximum(self._scales.span, self.their_scales[0])
        span = np.where(span > 0, span, self._magnitude(their_values))
        return _largest(self.values - their_values, span)

    def residual(self, cost_scale: float) -> float:
        """The primal and dual residuals, relative to the smallest change that matters.

        That is the change which costs `cost_scale`, if the limits and the plan allow so little.
        """
        span = np.maximum(self._scales.span, self.their_scales[0])
        scale = np.maximum(self._magnitude(self.their_values), np.sqrt(cost_scale / self.penalty))
        scale = np.where(span > 0, np.minimum(span, scale), scale)
        dual = _largest(self.multipliers + self.their_multipliers, scale * self.penalty)
        return max(_largest(self.values - self.their_values, scale), dual)

    def _magnitude(self, their_values: Array) -> Array:
        largest = np.maximum(np.abs(self.values), np.abs(their_values)).max(axis=1)
        root = np.sqrt(self.penalty)
        return np.maximum(largest, _NEGLIGIBLE * (root * largest).max(initial=0.0) / root)

    def _own_span(self) -> Array:
        planned = np.abs(self.values).max(axis=1) * self._owned
        return np.where(self._scales.span > 0, self._scales.span, planned)

    def _own_curvature(self) -> Array:
        span = self.their_scales[0]
        return self._scales.curvature + self._scales.price / np.where(span > 0, span, np.inf)

    def _choose_penalty(self) -> None:
        span = np.maximum(self._own_span(), self.their_scales[0])
        best = self.gain * agreed(self._own_curvature(), self.their_scales[1], self._limit, span)
        self.penalty, self._stale = best, False


def _largest(gaps: Array, scale: Array) -> float:
    largest = np.abs(gaps).max(axis=1)
    return float((largest / np.maximum(scale, np.finfo(float).tiny)).max(initial=0.0))

"""From a measurement and a controller's memory to the state that a plan starts from."""

from functools import cached_property
from typing import Any

import numpy as np

from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.design.mirror import Mirror
from dmpc.estimation.observer import Estimator
from dmpc.horizon.targets import Targets
from dmpc.model.network import Network
from dmpc.mpc.memory import Memory
from dmpc.mpc.options import Options


class Feedback:
    """Adds to a measurement what is not measured: an estimate, or the signals under way.

    An estimator keeps those signals as states of its own.
    """

    def __init__(self, net: Network, expansion: Any, options: Options, link: Link) -> None:
        self._net, self._expansion, self._link = net, expansion, link
        self.estimator: Estimator | None = None
        self._mirror: Mirror | None = None
        if options.observer is not None or options.offset_free:
            tuning = options.observer, options.offset_free
            if options.local:
                self.estimator = Estimator(net, *tuning, link)
            else:
                with link.together():
                    self.estimator = Estimator(net, *tuning, Link())
        elif options.local and link.total(expansion is not None):
            self._mirror = Mirror(net, link)
        self.direct = not (self.estimator or expansion or self._mirror)  # x is all there is

    def state(
        self, memory: Memory, measured: Array, u_prev: Array | None, targets: Targets
    ) -> tuple[Array, Targets, Array | None]:
        """The state of the network without dead time, its targets, and the estimator's memory."""
        expansion, estimator = self._expansion, self.estimator
        if expansion and targets.schedules:
            targets = Targets.of(expansion.schedules(targets.schedules))
        if estimator is None:
            in_transit = self.in_transit(memory, u_prev)
            return expansion.join(measured, in_transit) if expansion else measured, targets, None
        if memory.estimate is None or self._link.total(u_prev is None) or u_prev is None:
            estimate = estimator.start()
        else:
            estimate = estimator.predict(memory.estimate, u_prev, memory.d_prev)
        estimate = estimator.correct(estimate, measured)
        return *estimator.aim(estimate, targets), estimate

    def in_transit(self, memory: Memory, u_prev: Array | None) -> Array | None:
        """What is under way at the next step. Before the first, `u_prev` has been held for ever."""
        expansion, state = self._expansion, memory.state
        x = None if state is None else state[expansion.states] if expansion else state
        signals = x, u_prev, None if memory.d_prev is None else memory.d_prev[:, 0]
        if self._mirror:
            signals = tuple(map(self._with_neighbors, "xud", signals))  # type: ignore[assignment]
        if expansion is None:
            return None
        if state is None:
            return expansion.start(u=signals[1])
        return expansion.advance(state[expansion.hidden], *signals)

    def coast(self, memory: Memory, u_prev: Array | None) -> Array | None:
        """The estimator's memory one step on, without a measurement."""
        if self.estimator is None or memory.estimate is None:
            return None
        return self.estimator.predict(memory.estimate, u_prev, memory.d_prev)

    def adopt(self, previous: "Feedback", old: Memory, new: Memory) -> Memory:
        """`new`, with the estimate or the signals under way that `previous` kept in `old`."""
        if self.estimator and previous.estimator:
            ahead = previous.coast(old, old.u_prev)  # the old network took the last step
            estimate = self.estimator.adopt(previous.estimator, ahead, new.u_prev, new.d_prev)
            return new._replace(estimate=estimate)
        if new.state is None or old.state is None or self._expansion is None:
            return new._replace(state=None) if self.direct else new
        before = previous._expansion
        in_transit = self._expansion.adopt(before, before and old.state[before.hidden])
        return new._replace(state=self._expansion.join(new.state, in_transit))

    def _with_neighbors(self, kind: str, own: Array | None) -> Array:
        assert self._mirror
        return self._mirror.extend(kind, self._operating_point[kind] if own is None else own)

    @cached_property
    def _operating_point(self) -> dict[str, Array]:
        parts = self._net._subsystems.values()
        return {
            kind: np.concatenate([np.zeros(0), *(part.operating_point(kind) for part in parts)])
            for kind in "xud"
        }

"""From a measurement and a controller's memory to the state that a plan starts from."""

from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.design.mirror import Mirror
from dmpc.estimation.observer import Estimator
from dmpc.horizon.halos import checked_borders, with_hidden_states
from dmpc.horizon.targets import Targets
from dmpc.model.delays import Expansion, expand
from dmpc.model.layout import Layout
from dmpc.model.network import Network
from dmpc.model.schedules import Schedules
from dmpc.mpc.memory import Memory
from dmpc.mpc.options import Options


class Feedback:
    """Adds to a measurement what is not measured: an estimate, or the signals under way.

    `expansion` has those signals as hidden states. An estimator keeps them with its estimate.
    """

    def __init__(
        self, net: Network, options: Options, link: Link, previous: "Feedback | None" = None
    ) -> None:
        estimates = options.observer is not None or options.offset_free
        earlier, self._link = previous.expansion if previous else None, link
        self._mirror: Mirror | None = None
        self.expansion: Expansion[Network] | None
        if options.local and link.total(net._delayed):
            self.expansion = self._expanded_with_neighbors(net, earlier)
        else:
            if options.local and estimates:
                checked_borders(net, link)
            with link.together():
                self.expansion = expand(net, previous=earlier)

        self.estimator: Estimator | None = None
        tuning = net, options.observer, options.offset_free
        if estimates and options.local:
            self.estimator = Estimator(*tuning, link, self.expansion)
        elif estimates:
            with link.together():
                self.estimator = Estimator(*tuning, Link(), self.expansion)
        self.direct = not (estimates or self.expansion)  # x is all there is

    def state(
        self, memory: Memory, measured: Array, u_prev: Array | None, targets: Targets
    ) -> tuple[Array, Targets, Array | None]:
        """The state of the network without dead time, its targets, and the estimator's memory."""
        expansion, estimator = self.expansion, self.estimator
        if expansion and targets.schedules:
            targets = Targets.of(expansion.schedules(targets.schedules))
        if estimator is None:
            assert expansion
            if memory.state is None and self._link.total(u_prev is not None):  # the plant rests
                in_transit = expansion.start(*self._extended(measured, u_prev, targets.d))
            else:
                in_transit = self.in_transit(memory, u_prev)
            return expansion.join(measured, in_transit), targets, None
        restart = memory.estimate is None or self._link.total(u_prev is None)
        ahead = None if restart else self.predict(memory, u_prev)
        if ahead is None:
            estimate = estimator.begin(measured, u_prev, targets)
        else:
            estimate = estimator.correct(ahead, measured)
        return *estimator.retarget(estimate, targets, u_prev), estimate

    def in_transit(self, memory: Memory, u_prev: Array | None) -> Array:
        """What is under way at the next step, if `u_prev` was applied at the last."""
        expansion, state = self.expansion, memory.state
        assert expansion
        if (ahead := self.predict(memory, u_prev)) is not None:
            return ahead[expansion.hidden]  # an estimator's memory begins with the state
        if state is None:
            return expansion.start()
        signals = self._extended(state[expansion.states], u_prev, memory.d_prev)
        return expansion.advance(state[expansion.hidden], *signals)

    def predict(self, memory: Memory, u_prev: Array | None) -> Array | None:
        """The estimator's memory one step on, without a measurement."""
        if self.estimator is None or memory.estimate is None:
            return None
        matrices = memory.matrices
        if matrices and self.expansion:
            matrices = self.expansion.schedules(Schedules(matrices=matrices)).matrices
        return self.estimator.predict(memory.estimate, u_prev, memory.d_prev, matrices)

    def adopt(self, previous: "Feedback", old: Memory, new: Memory) -> Memory:
        """`new`, with the estimate or the signals under way that `previous` kept in `old`."""
        if self.estimator and previous.estimator:
            ahead = previous.predict(old, old.u_prev)  # the old network took the last step
            estimate = self.estimator.adopt(previous.estimator, ahead, new.u_prev, new.d_prev)
            return new._replace(estimate=estimate)
        if new.state is None or old.state is None or not (self.expansion and previous.expansion):
            return new._replace(state=None)
        in_transit = self.expansion.adopt(previous.expansion, old.state[previous.expansion.hidden])
        return new._replace(state=self.expansion.join(new.state, in_transit))

    def _expanded_with_neighbors(
        self, net: Network, earlier: Expansion[Network] | None
    ) -> Expansion[Network]:
        """The expansion of one rank's own network. If any rank has dead time, all have one."""
        checked_borders(net, self._link)
        self._mirror = Mirror(net, self._link)
        self._point = {kind: Layout(kind, net._subsystems).operating_point for kind in "xud"}
        points = dict(zip("xud", self._extended(None, None, None), strict=True))
        with self._link.together():
            expansion = Expansion(net, True, earlier, points)
        expansion.network = with_hidden_states(expansion.network, self._link)
        return expansion

    def _extended(self, x: Array | None, u: Array | None, d: Array | None) -> list[Array]:
        """x, u and the first column of d, each followed by the neighbours' on other ranks."""
        signals = [x, u, None if d is None else d[:, 0]]
        if self._mirror is None:
            return signals  # type: ignore[return-value]  # the expansion fills in a None
        pairs = zip("xud", signals, strict=True)
        return [self._mirror.extend(k, self._point[k] if v is None else v) for k, v in pairs]

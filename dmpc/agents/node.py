"""One agent's algorithm, whatever carries its messages."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from dmpc._types import Array
from dmpc.agents.admm import Consensus
from dmpc.agents.decomposition import Assignment, fingerprint
from dmpc.agents.local_network import LocalNetwork
from dmpc.agents.local_problem import LocalProblem
from dmpc.agents.message import Fingerprint, Flag, Malformed, Message, decode, digest, encode
from dmpc.agents.scales import ScaleEstimator
from dmpc.agents.termination import Convergence, Termination
from dmpc.model.network import Network
from dmpc.model.reader import ScheduleReader
from dmpc.model.schedules import Schedules
from dmpc.mpc.options import Options
from dmpc.qp.status import Status
from dmpc.solvers.settings import Settings

_LOCAL_ACCURACY = 1e-4  # of `tol`; the residuals stall at the error of the local solves
_TIGHTEST = 1e-10  # a local tolerance that rounding errors still allow
_SIGNATURE = 1e-8  # the difference that rounding may make to a fingerprint's sum


@dataclass
class Border:
    """What an agent keeps for one neighbour. The last three are of the present step."""

    identity: int
    lines: slice  # among the agent's common signals
    fingerprint: Fingerprint
    round: int = 0  # of the last message that was taken in
    answered: bool = False  # whether the neighbour has heard this agent
    mismatch: str = ""


class Node:
    """A step is `begin`, `solve`, rounds of `messages`, `hear` and `solve`, and then `finish`."""

    def __init__(
        self, net: Network, assignment: Assignment, reader: ScheduleReader, options: Options
    ) -> None:
        steps, tol = options.horizon, options.settings.tol
        self.name, self._identity, self._tol = assignment.name, digest(assignment.name), tol
        self.borders: dict[str, Border] = {}
        first = 0
        for name, interfaces in assignment.borders().items():
            common = fingerprint(net, interfaces, steps)
            self.borders[name] = Border(digest(name), slice(first, first + common.signals), common)
            first += common.signals
        local = LocalNetwork(net, assignment, reader)
        self.entries = local.entries
        settings = Settings(
            "auto", min(tol, max(tol * _LOCAL_ACCURACY, _TIGHTEST)) if self.borders else tol
        )
        self.problem = LocalProblem(
            local, assignment, steps, options.terminal is not None, settings
        )
        self.consensus = Consensus(net, assignment, steps)
        self._estimate_scales = ScaleEstimator(net, assignment, local, steps)
        self.step = -1
        self.dropped: Counter[str] = Counter()

    def adopt(self, old: Node) -> None:
        """Continue from this agent's node for an earlier network."""
        self.step, self.dropped = old.step, old.dropped
        for name, border in self.borders.items():
            if name in old.borders and old.borders[name].fingerprint == border.fingerprint:
                self.consensus.adopt(border.lines, old.consensus, old.borders[name].lines)

    def forget(self) -> None:
        for part in (self.problem, self.consensus, self._estimate_scales):
            part.forget()

    def begin(self, x: Array, u_prev: Array | None, paid: Array | None, given: Schedules) -> None:
        """Start the next step. The arguments have the user's layout."""
        self.problem.begin(x, u_prev, paid, given)
        self._scales = self._estimate_scales(self.problem.schedules)
        self.status: Status | None = None  # of the last local solve
        self.has_plan = False  # whether any local solve of this step has succeeded
        self.sent = self.sent_bytes = 0
        for border in self.borders.values():
            border.mismatch = ""
        self.move_to(self.step + 1)

    def move_to(self, step: int) -> None:
        """Take this later step to be the present one."""
        self.consensus.shift(step - self.step)
        self.consensus.begin(self._scales, self.problem.signals())
        self.step, self.round, self.news, self.converged = step, 0, True, False
        self.termination = Termination(self._identity, self.borders)
        self._convergence = Convergence(self._tol)
        for border in self.borders.values():
            border.round, border.answered = 0, False

    def solve(self, deadline: float = math.inf) -> None:
        """Plan again, if anything was heard since the last time."""
        if not self.news:
            return
        problem, consensus, before = self.problem, self.consensus, self.problem.inputs()
        consensus.adapt(self.round)
        self.status = problem.solve(consensus.terms(), deadline)
        if self.status is Status.NUMERICAL and not self.has_plan:
            consensus.forget()  # a neighbour's numbers may be the cause
            consensus.begin(self._scales, problem.signals())
            self.status = problem.solve(consensus.terms(), deadline)
        self.news = self.converged = False
        if self.status is Status.SOLVED:
            self.has_plan = True
            consensus.take(problem.signals(), problem.at_limits())
            if not self.silent and not problem.conflicts:
                self.converged = not self.borders or self._convergence.reached(self._error(before))
        self.termination.conclude(self.converged)

    def messages(self, closing: bool = False) -> dict[str, bytes]:
        """The next round's message to each neighbour, or the one that closes the step."""
        self.round += not closing
        consensus, scales, messages = self.consensus, self.consensus.announcement(), {}
        for name, border in self.borders.items():
            flags = Flag.HEARD.value * (border.round > 0) | Flag.CLOSING.value * closing
            lines = border.lines
            flags |= Flag.ACQUAINTED.value * bool(consensus.met[lines.start])
            message = Message(
                flags | self.termination.flags(name),
                self._identity,
                border.identity,
                self.step,
                self.round + closing,
                border.fingerprint,
                self.termination.root,
                scales[:, lines],
                consensus.values[lines],
                consensus.multipliers[lines],
            )
            messages[name] = encode(message)
        self.sent += len(messages)
        self.sent_bytes += sum(map(len, messages.values()))
        return messages

    def admit(self, sender: str, data: bytes) -> Message | None:
        """The message that an authenticated neighbour has sent, or `None` if it is dropped."""
        try:
            return self._checked(self.borders[sender], decode(data))
        except Malformed as error:
            self.drop(str(error))
            return None

    def hear(self, sender: str, message: Message) -> None:
        """Take in an admitted message, unless a later one was taken in before."""
        border = self.borders[sender]
        if message.step != self.step or message.round <= border.round:
            self.drop("out of date")
            return
        border.round, self.news = message.round, True
        border.answered |= bool(message.flags & Flag.HEARD.value)
        self.consensus.hear(border.lines, message)
        self.termination.hear(sender, message.root, message.flags)

    def drop(self, reason: str) -> None:
        self.dropped[reason] += 1

    def finish(self, deadline: float = math.inf) -> None:
        """Plan once more if a neighbour has turned out to be silent, with it on its last plan."""
        for name in self.silent:
            lines = self.borders[name].lines
            self.news |= not self.consensus.assumed[lines.start]
            self.consensus.assumed[lines] = True
        self.solve(deadline)

    @property
    def silent(self) -> list[str]:
        """The neighbours not heard in this step."""
        return [name for name, border in self.borders.items() if border.round == 0]

    @property
    def near_convergence(self) -> bool:
        """Whether nothing has disturbed the agent since it may have reported convergence."""
        undisturbed = self.status is Status.SOLVED and self._convergence.latest <= self._tol
        return self.converged or undisturbed

    def _checked(self, border: Border, message: Message) -> Message:
        if (message.sender, message.receiver) != (border.identity, self._identity):
            raise Malformed("wrong name")
        if difference := _difference(border.fingerprint, message.fingerprint):
            # Around a change of the network, messages of the step before or after may differ.
            if message.step >= self.step and not border.answered:
                border.mismatch = difference
            raise Malformed("mismatch")
        return message

    def _error(self, inputs_before: Array) -> float:
        """The residuals, and the last change of the inputs as a part of their ranges."""
        inputs, scales = self.problem.inputs(), self._scales
        span = np.where(scales.input_span > 0, scales.input_span, np.abs(inputs).max(axis=1))
        costs = scales.input_weight * span**2
        change = np.abs(inputs - inputs_before).max(axis=1)[span > 0] / span[span > 0]
        smallest = costs[costs > 0].min() if costs.any() else 0.0
        return max(self.consensus.residual(smallest), change.max(initial=0.0))


def _difference(ours: Fingerprint, theirs: Fingerprint) -> str:
    """What a neighbour has that does not match, in words that follow its name."""
    if theirs.horizon != ours.horizon:
        return f"has a horizon of {theirs.horizon}, not {ours.horizon}"
    if not math.isclose(theirs.period, ours.period):
        return f"has a sample period of {theirs.period:g}, not {ours.period:g}"
    close = math.isclose(theirs.signature, ours.signature, abs_tol=_SIGNATURE)
    if theirs[1:3] != ours[1:3] or not close:
        return "describes the couplings, constraints or meters between the two differently"
    return ""

"""`dmpc keys`, and `dmpc run NAME --agents`: a scenario's controller as local processes."""

import contextlib
import signal
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dmpc
from dmpc._types import Array, Index
from dmpc.agents.decomposition import agents_of, decompose
from dmpc.agents.keys import write_keys
from dmpc.agents.local_network import check_schedules, entries_of
from dmpc.model.keywords import KEYWORDS
from dmpc.model.reader import ScheduleReader
from dmpc.model.schedules import Schedules
from dmpc.solvers.settings import positive_number
from scenarios.agent_process import AgentProcess, Reply, close, loopback_addresses

PROCESSES = 8  # by default
MOST_PROCESSES = 64  # each takes about 200 MB
TIME_LIMIT = 10.0  # seconds; the simulated plant waits, and the processes may share few cores


def keys(folder: Path, names: list[str]) -> None:
    """Write a key pair for each agent."""
    for path in write_keys(folder, names):
        print("Wrote", path)
    print("Give each agent its own .key_secret file, and the .key files of its neighbours.")


class Outcome(NamedTuple):
    """What `simulate` records of a step."""

    status: dmpc.Status
    iterations: int
    disagreement: float
    method: str = "admm"


class Deployment:
    """Real agents behind the interface that `simulate` needs. `stack` ends their processes."""

    plan: Outcome | None = None

    def __init__(
        self,
        stack: contextlib.ExitStack,
        net: dmpc.Network,
        horizon: int,
        processes: int,
        **options: Any,
    ) -> None:
        self.network, self.horizon = net, horizon
        self.replies: list[list[Reply]] = []
        groups = _groups(net.names, processes)
        self._agent_of = agents_of(net, groups)
        self._assignments = decompose(net, self._agent_of)
        self._reader = ScheduleReader(net)
        self._children: list[AgentProcess] = []
        self._entries: dict[str, dict[str, Index]] = {}  # of each neighbourhood in the network
        stack.callback(close, self._children)
        with tempfile.TemporaryDirectory(prefix="dmpc-keys-") as folder:
            write_keys(folder, list(groups))
            options |= {"addresses": loopback_addresses(groups), "keys": folder, "groups": groups}
            for name, members in groups.items():
                own = net.neighbourhood(*members)
                self._children.append(AgentProcess(own, name, horizon, **options))
                self._entries[name] = self._places([*members, *own._joint])
            for child in self._children:
                child.receive()

    def step(self, x: Array, *, u_prev: Array | None = None, **keywords: Any) -> Array:
        schedules = self._reader.read(keywords, self.horizon)
        check_schedules(schedules, self._agent_of)
        for child in self._children:
            own = self._entries[child.name]
            before = None if u_prev is None else u_prev[own["u"]]
            child.send(x[own["x"]], u_prev=before, forecast=self._schedules(child.name, schedules))
        replies, u = [child.receive() for child in self._children], np.zeros(self.network.n_u)
        for child, reply in zip(self._children, replies, strict=True):
            u[self._entries[child.name]["u"]] = reply.u
        self.replies.append(replies)
        self.plan = Outcome(
            next((r.status for r in replies if r.status != "solved"), dmpc.Status.SOLVED),
            max(reply.rounds for reply in replies),
            max(reply.disagreement for reply in replies),
        )
        return u

    def reset(self) -> None:
        """New processes have nothing to forget."""

    def _previous_input(self) -> Array:
        """Before the first step: the operating point, within the limits."""
        limits = (self._reader.default(key)[:, 0] for key in ("u_min", "u_max"))
        return self._reader.signals["u"].operating_point.clip(*limits)

    def summary(self) -> str:
        replies = [reply for step in self.replies for reply in step]
        return (
            f"{len(self._children)} agents ran as processes. One sent at most "
            f"{max(r.bytes for r in replies):,} bytes in a step, and a neighbour was silent in "
            f"{sum(any(r.silent for r in step) for step in self.replies)} steps."
        )

    def _places(self, parts: list[str]) -> dict[str, Index]:
        return entries_of(self._reader, parts)

    def _schedules(self, name: str, whole: Schedules) -> Schedules:
        """An agent's part of the schedules. Those of rows are given to the host alone."""
        entries, assignment = self._entries[name], self._assignments[name]
        own, used = whole.take(entries), self._places(assignment.subsystems + assignment.hosted)
        given = {
            key: mask & np.isin(entries[KEYWORDS[key].signal], used[KEYWORDS[key].signal])
            for key, mask in own.given.items()
        }
        matrices = {
            key: {pair: M for pair, M in by_pair.items() if pair[1] in assignment.subsystems}
            for key, by_pair in whole.matrices.items()
        }
        return replace(own, given=given, matrices=matrices)


@contextlib.contextmanager
def deployed(
    processes: int = PROCESSES, rounds: int = 10, time_limit: float = TIME_LIMIT
) -> Iterator[Any]:
    """A function that a scenario can call in place of `MPC`. Its processes end with the block."""
    if processes > MOST_PROCESSES:
        raise ValueError(f"--processes must be at most {MOST_PROCESSES}, got {processes}")
    positive_number("--time-limit", time_limit)
    made: list[Deployment] = []

    def make(net: dmpc.Network, horizon: int, terminal: str | None = None, **other: Any) -> Any:
        for option, value in other.items():
            if value is not None:
                what = {"comm": "mpiexec", "method": "--method"}.get(option, f"{option}=")
                raise ValueError(f"--agents does not work with {what}")
        options = {"rounds": rounds, "time_limit": time_limit, "terminal": terminal}
        made.append(Deployment(stack, net, horizon, processes, **options))
        return made[-1]

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # clean up as after Ctrl-C
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before)
        yield make
    for deployment in made:
        print(deployment.summary())


def _groups(names: tuple[str, ...], processes: int) -> dict[str, list[str]]:
    """An agent for each subsystem, or else for each run of consecutive ones."""
    if len(names) <= processes:
        return {name: [name] for name in names}
    runs = np.array_split(np.arange(len(names)), processes)
    return {f"agent{k}": [names[i] for i in run] for k, run in enumerate(runs, start=1)}

"""An `Agent` in a child process, which a parent on the same machine tells what it measures.

The two talk in pickles over the child's standard input and output, which nobody else can reach.
The child ends when its input does, so it does not outlive a parent that is killed.
"""

import contextlib
import os
import pickle
import socket
import subprocess
import sys
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import dmpc
from dmpc._types import Array

_GRACE = 5.0  # seconds for a child to end by itself


class Reply(NamedTuple):
    """The outcome of an agent's step."""

    u: Array
    status: dmpc.Status
    step: int
    rounds: int
    bytes: int
    disagreement: float
    silent: tuple[str, ...]
    dropped: Counter[str]


class AgentProcess:
    """It takes the arguments of `Agent`. The first `receive` returns once the agent is built."""

    def __init__(self, net: dmpc.Network, name: str, horizon: int, **options: Any) -> None:
        self.name = name
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the parent, which then closes its children
        )
        self.send(net, name, horizon, **options)

    def send(self, *arguments: Any, **keywords: Any) -> None:
        """Let the agent take a step with these arguments."""
        assert self.process.stdin
        with contextlib.suppress(BrokenPipeError):  # `receive` reports it
            pickle.dump((arguments, keywords), self.process.stdin)
            self.process.stdin.flush()

    def receive(self) -> Reply:
        """Wait for the reply, and raise what the agent has raised."""
        assert self.process.stdout
        try:
            reply: Reply | Exception = pickle.load(self.process.stdout)
        except EOFError:
            code = self.process.wait()
            raise dmpc.CommunicationError(
                f"the process of agent {self.name!r} has ended with status {code}"
            ) from None
        if isinstance(reply, Exception):
            raise reply
        return reply


def close(children: Iterable[AgentProcess]) -> None:
    """End these processes, by force if they do not end by themselves."""
    processes = [child.process for child in children]
    for stream in (s for process in processes for s in (process.stdin, process.stdout) if s):
        with contextlib.suppress(OSError):
            stream.close()
    try:
        with contextlib.suppress(subprocess.TimeoutExpired):
            for process in processes:
                process.wait(_GRACE)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def loopback_addresses(names: Iterable[str]) -> dict[str, str]:
    """An address on this machine for each name, with a port that is free now."""
    with contextlib.ExitStack() as stack:
        probes = {
            name: stack.enter_context(socket.create_server(("127.0.0.1", 0))) for name in names
        }
        return {name: f"tcp://127.0.0.1:{probe.getsockname()[1]}" for name, probe in probes.items()}


def _serve() -> None:
    replies, sys.stdout = open(os.dup(1), "wb", buffering=0), sys.stderr  # noqa: SIM115

    def answer(reply: object) -> None:
        replies.write(pickle.dumps(reply))

    with contextlib.ExitStack() as stack, contextlib.suppress(EOFError, BrokenPipeError):
        agent = None
        while True:
            arguments, keywords = pickle.load(sys.stdin.buffer)
            try:
                if agent is None:
                    agent = stack.enter_context(dmpc.Agent(*arguments, **keywords))
                    answer(None)
                    continue
                u, plan = agent.step(*arguments, **keywords), agent.plan
            except Exception as error:
                answer(error)
                continue
            assert plan
            traffic = plan.rounds, plan.bytes, plan.disagreement, plan.silent, agent.dropped
            answer(Reply(u, plan.status, agent.current_step, *traffic))


if __name__ == "__main__":
    from scenarios import agent_process  # so that pickles name this module, not __main__

    agent_process._serve()

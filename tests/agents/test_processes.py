"""Real processes on loopback addresses: one is killed and restarted, frozen, or has a wrong key."""

import shutil
import signal
import tempfile

import numpy as np
import psutil
import pytest

import dmpc
from dmpc.agents.keys import write_keys
from dmpc.model.matrices import stack
from scenarios.agent_process import AgentProcess, close, loopback_addresses
from scenarios.cli import main
from tests.agents.support import chain

pytest.importorskip("zmq")

HORIZON = 5
ATTEMPTS = 40  # steps in which to rejoin; on an idle machine it takes one or two


class Loop:
    """Three tanks under random loads, with an agent each."""

    def __init__(self, folder):
        self.net, self.keys, self.children = chain(), folder / "keys", {}
        write_keys(self.keys, self.net.names)
        self.addresses = loopback_addresses(self.net.names)
        self.central, self.model = dmpc.MPC(self.net, HORIZON), stack(self.net)
        self.x, self.random = np.array([2.0, -1.0, 1.5]), np.random.default_rng(0)

    def start(self, names, keys=None):
        options = {"addresses": self.addresses, "keys": keys or self.keys}
        for name in names:
            own = self.net.neighbourhood(name)
            self.children[name] = AgentProcess(
                own, name, HORIZON, rounds=40, time_limit=1, **options
            )
        for name in names:
            self.children[name].receive()

    def kill(self, name):
        self.children[name].process.kill()
        close([self.children.pop(name)])

    def step(self, names="abc"):
        """The replies of these agents, each of which must have an input within its limits."""
        for name in names:
            self.children[name].send(self.x["abc".index(name)])
        replies = {name: self.children[name].receive() for name in names}
        u = np.array([replies[name].u[0] if name in replies else 0.0 for name in "abc"])
        assert np.abs(u).max() <= 1
        self.error = np.abs(u - self.central.step(self.x)).max() / 2
        self.x = self.model.A @ self.x + self.model.B @ u + self.random.uniform(-0.5, 0.5, 3)
        return replies

    def rejoin(self):
        """Step until all agree on the step and have the central inputs; return that step."""
        for _ in range(ATTEMPTS):
            replies = self.step().values()
            assert self.error < 1e-4 or all(reply.status != "solved" for reply in replies)
            steps = {reply.step for reply in replies}
            if len(steps) == 1 and self.error < 1e-3 and not any(r.silent for r in replies):
                return steps.pop()
        pytest.fail(f"the agents did not come together again: {replies}")

    def without_c(self, names="ab"):
        """Two steps, in both of which b reports c silent and no other agent misses one."""
        first, second = self.step(names), self.step(names)
        for replies in (first, second):
            assert "c" in replies["b"].silent
            assert replies["a"].status != "solved" != replies["b"].status
        assert second["a"].step == first["a"].step + 1 == second["b"].step
        return second


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    loop = Loop(tmp_path_factory.mktemp("agents"))
    try:
        loop.start("abc")
        yield loop
    finally:
        close(loop.children.values())


@pytest.fixture
def loop(running):
    running.rejoin()
    return running


def test_one_is_killed_and_restarted(loop):
    loop.kill("c")
    before = loop.without_c()["b"].step
    loop.start("c")
    assert loop.rejoin() > before


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="no signal freezes a process here")
def test_one_is_frozen(loop):
    process = loop.children["c"].process
    process.send_signal(signal.SIGSTOP)
    try:
        before = loop.without_c()["b"].step
    finally:
        process.send_signal(signal.SIGCONT)
    assert loop.rejoin() > before


def test_one_misses_a_single_step(loop):
    before = loop.step("ab")["b"].step
    assert loop.rejoin() > before


def test_one_has_a_wrong_key(loop, tmp_path):
    write_keys(tmp_path, ["c"])
    shutil.copy(loop.keys / "b.key", tmp_path)
    loop.kill("c")
    loop.start("c", keys=tmp_path)
    replies = loop.without_c("abc")
    assert replies["c"].silent == ("b",)
    assert replies["b"].dropped["unknown key"] > 0 == replies["a"].dropped["unknown key"]
    loop.kill("c")
    loop.start("c")
    assert loop.rejoin() > replies["b"].step


def test_the_command_runs_a_scenario_and_cleans_up(tmp_path, monkeypatch, capsys):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    children = psutil.Process().children(recursive=True)
    tables = []
    for extra in ([], ["--agents", "--processes", "2", "--rounds", "100"]):
        assert (
            main(["run", "mass-chain", "--size=3", "--steps=4", f"--out={tmp_path}", *extra]) == 0
        )
        tables.append(np.genfromtxt(tmp_path / "mass-chain.csv", delimiter=",", skip_header=1))
    assert "2 agents ran as processes" in capsys.readouterr().out
    central, agents = (table[:4, :10] for table in tables)
    assert np.abs(agents - central).max() < 1e-3
    assert psutil.Process().children(recursive=True) == children
    assert not any((tmp_path / "temporary").iterdir())


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["quadruple-tank", "--agents"], "observer"),
        (["canal", "--agents"], "dead time"),
        (["platoon", "--agents", "--method=newton"], "--method"),
        (["platoon", "--agents", "--processes=65"], "at most 64"),
        (["platoon", "--agents", "--time-limit=0"], "must be a positive number"),
    ],
)
def test_the_command_refuses_by_name(arguments, text, tmp_path, capsys):
    assert main(["run", *arguments, f"--out={tmp_path}"]) == 1
    assert text in capsys.readouterr().err

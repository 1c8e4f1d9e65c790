"""The `dmpc` command, as a user meets it."""

import csv
import logging
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dmpc
from scenarios import mass_chain, report
from scenarios.catalogue import SCENARIOS
from scenarios.cli import main
from tests.support.power_cases import branch, bus, case_text, cost, gen
from tests.support.ranks import launch, needs_mpi

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "scenarios.cli"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", {})

    def command(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_list_and_help_load_no_heavy_library():
    script = (
        "import sys; from scenarios.cli import main; main(['list']); main([]); print(*sys.modules)"
    )
    words = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert {*SCENARIOS, "usage:"} <= set(words)
    assert not {"numpy", "dmpc.model", "mpi4py"} & set(words)


@pytest.mark.parametrize("name", SCENARIOS)
def test_each_scenario_saves_a_plot_and_a_table(command, name):
    status, out, _ = command(f"run {name}" + ("" if name == "network-utility" else " --steps 30"))
    assert status == 0 and "solved" in out
    assert Path(f"results/{name}.png").read_bytes().startswith(b"\x89PNG")
    assert len(table(f"results/{name}.csv")) >= 30


def test_the_options_reach_the_run(command):
    command("run mass-chain --size 3 --horizon 4 --steps 5 --method newton --out a/b")
    rows, wanted = table("a/b/mass-chain.csv")[:-1], mass_chain.run(3, 4, 5)
    assert [row["method"] for row in rows] == ["newton"] * 5
    assert [float(row["mass3_u[0]"]) for row in rows] == pytest.approx(wanted.inputs[2], abs=2e-4)


def test_a_large_run_saves_ranges(command, monkeypatch):
    monkeypatch.setattr(report, "MAX_COLUMNS", 5)
    command("run mass-chain --size 3 --steps 5")
    lowest = [float(row["x_lowest"]) for row in table("results/mass-chain.csv")]
    assert lowest == pytest.approx(mass_chain.run(3, steps=5).states[:, :-1].min(axis=0))


@pytest.mark.parametrize(
    "name",
    [
        "power-network",
        "quadruple-tank",
        "mass-chain",
        "mass-grid",
        "power-grid",
        "platoon",
        "noisy-platoon",
        "afti16-soft",
        "home-batteries",
        "ev-charging",
        "building",
        "canal",
    ],
)
def test_tune(command, name, monkeypatch):
    monkeypatch.setattr(dmpc.Sweep, "plot", lambda sweep: blank_axes())
    status, out, _ = command(f"tune {name} --horizons 12 10 --steps 8 --within 100")
    assert status == 0 and out.startswith("N = 10 is the shortest")
    assert [row["horizon"] for row in table(f"results/{name}-tuning.csv")] == ["10", "12"]


def blank_axes():
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(1, 1))[1]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run mass_chain", "did you mean 'mass-chain'"),
        ("run mass-chain --size 0", "--size: must be a positive integer"),
        ("run mass-chain --size 99999999999", "size must be at most"),
        ("run mass-chain --horizon 1000000000", "horizon"),
        ("run mass-chain --method best", "method must be one of"),
        ("run afti16 --size 3", "afti16 takes no --size"),
        ("run afti16 --out taken/out", "cannot make the folder"),
        ("run building --data taken", "building takes no --data"),
        ("run ev-charging --capacity 3", "ev-charging takes no --capacity"),
        ("run ev-charging --data absent.csv", "absent.csv: No such file"),
        ("run ev-charging --data taken --size 3", "--size is for generated data"),
        ("run ev-charging --dates day-first", "needs --data"),
        ("run ev-charging --steps 1000000000", "more than the limit"),
        ("run home-batteries --peak-price nan", "peak_price must be a finite number"),
        ("run home-batteries --hindsight --horizon 3", "takes no --horizon"),
        ("run platoon --rounds 3", "--rounds needs --agents"),
        ("run plug-and-play --agents", "takes no --agents"),
        ("tune network-utility", "cannot be tuned"),
        ("opf absent.m", "absent.m: No such file"),
        ("opf taken", "expected a MATPOWER case"),
        ("walk", "invalid choice"),
    ],
)
def test_an_error_is_one_line(command, line, words):
    Path("taken").write_text("a file")
    status, out, err = command(line)
    assert status in (1, 2) and not out
    assert err.startswith("dmpc: error: ") and words in err and err.count("\n") == 1


def test_a_failure_in_mid_run_saves_the_steps_so_far(command):
    status, out, err = command("run power-network --horizon 2")
    assert status == 1 and "terminal equality" in err and "Ended early" in out
    assert len(table("results/power-network.csv")) == 6


def test_the_command_does_not_delay_later_progress_bars(command, capsys):
    command("run mass-chain --size 2 --steps 4")
    mass_chain.run(2, steps=5, progress=True)
    assert "/5" in capsys.readouterr().err


def test_the_library_log_goes_to_stderr(command, monkeypatch):
    monkeypatch.setattr(
        "scenarios.commands.opf", lambda **_: logging.getLogger("dmpc").info("Wait")
    )
    assert command("opf any.m") == (0, "", "Wait\n")


def test_paper_hands_over_its_options(command, monkeypatch):
    monkeypatch.setattr("scenarios.paper.main", lambda full, out: print(full, out))
    assert command("paper")[1] == "False results\n"
    assert command("paper --full --out here")[1] == "True here\n"


@pytest.mark.parametrize(
    ("rating", "status", "words"), [(0, 0, "Cost: 900.0000 $/h"), (60, 1, "needs 30 MW more")]
)
def test_opf(command, rating, status, words):
    tables = {"bus": [bus(1), bus(2, 90)], "gen": [gen(1, 200)], "gencost": [cost(10)]}
    Path("case.m").write_text(case_text(**tables, branch=[branch(1, 2, rating=rating)]))
    got, out, _ = command("opf case.m --convention matpower")
    assert got == status and words in out


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_long_run_shows_progress_and_stops_cleanly(tmp_path):
    line = [*COMMAND, "run", "mass-chain", "--size", "2", "--steps", "5000000", "--out", tmp_path]
    with subprocess.Popen(line, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            seen = b""
            while b"/5000000" not in seen and child.poll() is None:
                seen += child.stderr.read1()
            child.send_signal(signal.SIGINT)
            _, err = child.communicate(timeout=60)
        finally:
            child.kill()
    assert child.returncode == 130
    assert err.endswith(b"dmpc: interrupted\n") and b"Traceback" not in err


@needs_mpi
def test_two_ranks_give_one_summary_and_one_error(tmp_path):
    def run(*options):
        return launch(2, *COMMAND, "run", "mass-grid", "--out", tmp_path, *options)

    done = run("--size", "2", "--steps", "4")
    assert done.returncode == 0 and done.stdout.count("Run of 4 steps") == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mass-grid.csv", "mass-grid.png"]
    inputs = [float(row["mass2_u[0]"]) for row in table(tmp_path / "mass-grid.csv")[:-1]]
    np.testing.assert_allclose(inputs, mass_chain.run(2, steps=4).inputs[1], atol=2e-4)
    failed = run("--method", "best")
    assert failed.returncode != 0 and failed.stderr.count("dmpc: error:") == 1

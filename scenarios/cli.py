"""The `dmpc` command. The library is imported only once the arguments are known to need it."""

import argparse
import difflib
import io
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from scenarios import launcher
from scenarios.catalogue import SCENARIOS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        line = f"dmpc: error: {message} (see {self.prog} --help)\n"
        self.exit(2, line if launcher.is_first() else None)


def _scenario(name: str) -> str:
    if name not in SCENARIOS:
        close = difflib.get_close_matches(name, SCENARIOS, n=1)
        hint = f"did you mean {close[0]!r}?" if close else "`dmpc list` shows them"
        raise argparse.ArgumentTypeError(f"unknown scenario {name!r}; {hint}")
    return name


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, got {text!r}")
    return int(text)


def _add_tariff_options(study: argparse.ArgumentParser, hindsight: bool) -> None:
    option = study.add_argument_group("ev-charging and home-batteries").add_argument
    option(
        "--data",
        type=Path,
        metavar="FILE",
        help="a CSV file of at most 20 MB: station, arrival, departure and energy_kwh for cars; "
        "time, price and each home's load in kW for homes",
    )
    if hindsight:
        about = "the best schedule for one who knows the future, in place of the closed loop"
        option("--hindsight", action="store_true", default=None, help=about)
    option("--peak-price", type=float, metavar="PRICE", help="for a kW of the run's highest flow")
    option("--max-power", type=float, metavar="KW", help="of a station or a battery")
    option("--capacity", type=float, metavar="KWH", help="of a home's battery")
    option("--dates", choices=("day-first", "month-first"), help="where the file leaves it open")
    option("--decimal", choices=("point", "comma"), help="where the file leaves it open")
    option("--timezone", metavar="ZONE", help="of the local clock, such as Europe/Berlin")


def _add_agent_options(run: argparse.ArgumentParser) -> None:
    option = run.add_argument_group("agents").add_argument
    about = "run the controller as separate processes on this machine"
    option("--agents", action="store_true", default=None, help=about)
    option("--rounds", type=_count, help="of messages in a step (default 10)")
    option("--processes", type=_count, help="the most that are started (default 8)")
    option("--time-limit", type=float, metavar="SECONDS", help="for a step (default 10)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="dmpc", description="Distributed model predictive control.")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, about: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=about, description=about)

    command("list", "list the scenarios")
    run = command("run", "run a scenario, and save a plot and a CSV file")
    tune = command("tune", "try a scenario with several horizons, and recommend one")
    paper = command("paper", "repeat the experiments of Necoara and Nedelcu's paper")
    opf = command("opf", "solve the DC optimal power flow of a MATPOWER case file")
    keys = command("keys", "write a key pair for each agent")
    for study in (run, tune):
        study.add_argument("name", type=_scenario, metavar="NAME", help="from `dmpc list`")
        study.add_argument("--size", type=_count, help="the number of subsystems")
        study.add_argument("--steps", type=_count, help="the length of the run")
        study.add_argument("--method", help="auto, dual-cg, interior-point, dg or dg-central")
        _add_tariff_options(study, hindsight=study is run)
    run.add_argument("--horizon", type=_count, help="the number of steps that are planned")
    _add_agent_options(run)
    keys.add_argument("folder", type=Path, metavar="FOLDER")
    keys.add_argument("names", nargs="+", metavar="NAME")
    tune.add_argument("--horizons", type=_count, nargs="+", metavar="N", help="the ones to try")
    tune.add_argument("--within", type=float, help="the share of extra cost allowed (default 0.01)")
    tune.add_argument("--time-budget", type=float, metavar="SECONDS", help="for the worst step")
    paper.add_argument("--full", action="store_true", help="at the paper's sizes, which is slow")
    for writer in (run, tune, paper):
        writer.add_argument(
            "--out",
            type=Path,
            default=Path("results"),
            metavar="FOLDER",
            help="for the files (default: results)",
        )
    opf.add_argument("file", type=Path, metavar="FILE", help="a .m case file; it is never executed")
    opf.add_argument(
        "--convention",
        choices=("pglib", "matpower"),
        default="pglib",
        help="susceptance x / (r^2 + x^2) (the default), or 1 / (x tap) with phase shifts",
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 1 for a failure and 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = _parser()
    options = {
        key: value for key, value in vars(parser.parse_args(argv)).items() if value is not None
    }
    command = options.pop("command", None)
    if command not in ("run", "tune") and not launcher.is_first():
        return 0
    try:
        if command is None:
            parser.print_help()
        elif command == "list":
            print(*(f"{name:20}{entry.about}" for name, entry in SCENARIOS.items()), sep="\n")
        else:
            _execute(command, options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        if launcher.is_first():
            print("dmpc: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has gone, as after `| head`. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        # All ranks raise bad input and failed solves alike; anything else may be one rank's own.
        if launcher.is_first() or not (isinstance(error, ValueError) or hasattr(error, "plan")):
            print(f"dmpc: error: {_one_line(error)}", file=sys.stderr)
        return 1
    return 0


def _execute(command: str, options: dict[str, Any]) -> None:
    os.environ["MPLBACKEND"] = "Agg"
    from dmpc.simulation.progress import bar_timing
    from scenarios import commands

    log, handler = logging.getLogger("dmpc"), logging.StreamHandler()
    level = log.level
    if launcher.is_first():
        log.setLevel(logging.INFO)
        log.addHandler(handler)
    try:
        # Progress bars appear only on long runs, and do not flood a log file.
        with bar_timing(delay=1, interval=0.1 if sys.stderr.isatty() else 2):
            getattr(commands, command)(**options)
    finally:
        log.setLevel(level)
        log.removeHandler(handler)


def _one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or type(error).__name__


if __name__ == "__main__":
    sys.exit(main())

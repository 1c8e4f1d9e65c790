"""What the command shows and saves of a scenario's result."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dmpc
from dmpc.display.text import write_csv

MAX_COLUMNS = 5_000  # of states and inputs; spreadsheets end at 16,384


class Report(NamedTuple):
    """A summary, a function that draws and returns axes, and one that writes a CSV file.

    `further` has the suffix and the writer of each further CSV file.
    """

    summary: str
    plot: Callable[[], Any]
    to_csv: Callable[[Path], None]
    further: tuple[tuple[str, Callable[[Path], None]], ...] = ()

    def save(self, folder: Path, name: str) -> list[Path]:
        """Write `name`.png and the CSV files, and return their paths."""
        import matplotlib.pyplot as plt

        picture, tables = folder / f"{name}.png", {folder / f"{name}.csv": self.to_csv}
        tables |= {folder / f"{name}-{suffix}.csv": write for suffix, write in self.further}
        for path, write in tables.items():
            write(path)
        figure = np.ravel(self.plot())[0].figure
        figure.savefig(picture, dpi=120)
        plt.close(figure)
        return [picture, *tables]


def describe(run: dmpc.Run, *notes: str) -> Report:
    """The report of a closed loop, with `notes` after its summary."""
    lines = [str(run), *notes]
    if len(run.states) + len(run.inputs) <= MAX_COLUMNS:
        return Report("\n".join(lines), run.plot, run.to_csv)
    lines.append("The CSV file has the range of all states and inputs; Run.to_csv writes each one")
    return Report("\n".join(lines), run.plot, partial(_write_ranges, run))


def _write_ranges(run: dmpc.Run, path: Path) -> None:
    columns = {"time": run.time[:-1]}
    for kind, values in (("x", run.states[:, :-1]), ("u", run.inputs)):
        columns[f"{kind}_lowest"], columns[f"{kind}_highest"] = values.min(0), values.max(0)
        columns[f"{kind}_rms"] = np.sqrt((values**2).mean(0))
    for name in ("status", "method", "iterations", "solve_time", "stage_cost", "violation"):
        columns[name] = getattr(run, name)
    write_csv(path, list(columns), zip(*(c.tolist() for c in columns.values()), strict=True))

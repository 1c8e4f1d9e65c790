"""All of the paper's experiments, written to a folder."""

from pathlib import Path
from typing import NamedTuple

from scenarios.paper.experiments import CAP, METHODS, Comparison, Shape, compare, convergence, table

# On regular graphs an iteration costs up to ten times as much, so those runs stop sooner.
EPS = {"uneven": 1e-2, "regular": 1e-1}
_PUBLISHED = Shape(100, 10, 15)


class Scale(NamedTuple):
    """The accuracy of Figures 1a and 2, the problems of Figure 1b, and those of Table 1."""

    eps: float
    sweep: list[Shape]
    columns: list[Shape]


QUICK = Scale(
    1e-3,
    [Shape(24, 4, omega) for omega in (5, 10, 20)],
    [Shape(50, 4, 8), Shape(40, 5, 6), Shape(20, 8, 5)],
)
FULL = Scale(
    1e-4,
    [Shape(100, 10, omega) for omega in (5, 15, 30, 50)],
    [Shape(200, 10, 30), Shape(100, 20, 15), Shape(50, 40, 8)],
)


def main(full: bool, out: Path | str, *, problems: int = 1, cap: int = CAP) -> None:
    """Write Figures 1a, 1b and 2 and Table 1 to `out`, and print the table.

    `full` takes the published sizes. Counts are means over `problems` seeds, where the paper has
    ten, and no run goes past `cap` iterations.
    """
    from tqdm import tqdm

    from scenarios.paper.figures import figure_1a, figure_1b, figure_2

    if problems < 1 or cap < 1:
        raise ValueError(f"problems and cap must be at least 1, got {problems} and {cap}")
    scale, out = FULL if full else QUICK, Path(out)
    out.mkdir(parents=True, exist_ok=True)
    runs = 1 + len(EPS) * len(scale.sweep + scale.columns) * problems * len(METHODS)
    with tqdm(total=runs, desc="Figures 1a and 2", unit="run", leave=False) as bar:

        def measured(graph: str, shapes: list[Shape]) -> list[Comparison]:
            return [
                compare(graph, shape, EPS[graph], problems=problems, cap=cap, progress=bar.update)
                for shape in shapes
            ]

        study = convergence(_PUBLISHED, scale.eps, cap)
        figure_1a(study).savefig(out / "figure-1a.png", dpi=120)
        figure_2(study).savefig(out / "figure-2.png", dpi=120)
        bar.update()

        bar.set_description("Figure 1b")
        points = [point for graph in EPS for point in measured(graph, scale.sweep)]
        figure_1b(points).savefig(out / "figure-1b.png", dpi=120)

        bar.set_description("Table 1")
        seeds = "one seeded problem" if problems == 1 else f"mean of {problems} seeded problems"
        text = "\n".join(
            f"Table 1, {graph} graphs, ε = {eps:g}, {seeds}\n\n"
            f"{table(measured(graph, scale.columns))}\n"
            for graph, eps in EPS.items()
        )
    (out / "table-1.md").write_text(text, encoding="utf-8")
    print(text)
    if not full:
        print("These problems are smaller than the published ones; --full takes those.")
    print(f"Wrote figure-1a.png, figure-1b.png, figure-2.png and table-1.md to {out}")

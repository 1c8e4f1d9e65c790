"""DC optimal power flow beside PIQP and HiGHS: python -m benchmarks.opf [FOLDER]

FOLDER holds MATPOWER case files, such as PGLib-OPF's. Without it, only the generated cases run.
dmpc's time includes reading the file. The peers get the finished matrices, and HiGHS, through
SciPy, takes only the linear programs.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import piqp
from scipy import sparse
from scipy.optimize import linprog

import dmpc
import plants
from tests.support.power_cases import case_text, random_case


def by_piqp(qp: dict[str, Any]) -> float | None:
    solver = piqp.SparseSolver()
    Q, A, C = (sparse.csc_matrix(qp[key]) for key in "QAC")
    solver.setup(Q, qp["q"], A, qp["b"], C, None, qp["c"], qp["lb"], qp["ub"])
    return solver.result.info.primal_obj if solver.solve() == piqp.PIQP_SOLVED else None


def by_highs(qp: dict[str, Any]) -> float | None:
    return linprog(qp["q"], qp["C"], qp["c"], qp["A"], qp["b"], np.c_[qp["lb"], qp["ub"]]).fun


def peer(solver: Callable[..., float | None], problem: dmpc.Problem, ours: float) -> str:
    """The peer's time, and the relative difference between its cost and ours."""
    qp = problem.to_qp()
    if solver is by_highs and qp["Q"].count_nonzero():
        return f"{'not linear':>20}"
    limited = np.isfinite(qp["c"])
    qp |= {"C": qp["C"][limited], "c": qp["c"][limited]}
    started = time.perf_counter()
    cost = solver(qp)
    seconds = time.perf_counter() - started
    gap = "unsolved" if cost is None else f"{abs(ours / (cost + problem.constant) - 1):.0e}"
    return f"{seconds:10.3f}{gap:>10}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    folder = parser.parse_args().folder
    paths = sorted(folder.glob("*.m")) if folder else []
    if folder and not paths:
        parser.error(f"{folder} holds no .m file")
    with tempfile.TemporaryDirectory() as scratch:
        for kind in ("linear", "quadratic"):
            paths.append(Path(scratch, f"generated_2000_{kind}.m"))
            paths[-1].write_text(case_text(**random_case(2000, 0, quadratic=kind == "quadratic")))
        dmpc.solve(plants.dc_opf(paths[0]))  # loads the compiled kernels
        titles = "".join(
            f"{title:>10}" for title in ("dmpc, s", "PIQP, s", "differs", "HiGHS, s", "differs")
        )
        print(f"{'case':34}{'status':>11}{'cost, $/h':>15}{titles}")
        for path in paths:
            started = time.perf_counter()
            problem = plants.dc_opf(path)
            result = dmpc.solve(problem)
            seconds = time.perf_counter() - started
            peers = "".join(peer(s, problem, result.objective) for s in (by_piqp, by_highs))
            print(
                f"{path.stem:34}{result.status:>11}{result.objective:15.3f}{seconds:10.3f}{peers}"
            )


if __name__ == "__main__":
    main()

"""Public QP sets at default settings, beside PIQP and Clarabel at theirs.

    python -m benchmarks.qp_sets FOLDER

FOLDER holds maros_meszaros/*.mat, mpc_qp/*.npz, and optima.json with each file's optimal value.
Times include the set-up. The error is the objective's, relative.
"""

import argparse
import time
from pathlib import Path

import clarabel
import numpy as np
import piqp
from scipy import sparse

import dmpc
from tests.support import qp_sets


def by_dmpc(**arguments):
    result = dmpc.solve(dmpc.Problem.from_qp(**arguments))
    return result.status == "solved", result.z


def by_piqp(Q, q, A, b, C, c, lb, ub):
    solver = piqp.SparseSolver()
    solver.setup(Q.tocsc(), q, A.tocsc(), b, C.tocsc(), None, c, lb, ub)
    return solver.solve() == piqp.PIQP_SOLVED, solver.result.x.copy()


def by_clarabel(Q, q, A, b, C, c, lb, ub):
    eye, right = sparse.eye_array(len(q)), np.concatenate([b, c, ub, -lb])
    rows = sparse.vstack([A, C, eye, -eye], format="csc")[right < np.inf]
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(rows.shape[0] - len(b))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    upper = sparse.triu(Q, format="csc")
    found = clarabel.DefaultSolver(upper, q, rows, right[right < np.inf], cones, settings).solve()
    return found.status == clarabel.SolverStatus.Solved, np.array(found.x)


SOLVERS = {"dmpc": by_dmpc, "PIQP": by_piqp, "Clarabel": by_clarabel}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    paths = qp_sets.files(parser.parse_args().folder)
    if not paths:
        parser.error("the folder has neither maros_meszaros/*.mat nor mpc_qp/*.npz")
    by_dmpc(**qp_sets.load(paths[0]).arguments)  # loads the kernels

    verdicts = {name: [] for name in SOLVERS}
    print(f"{'':12}" + "".join(f"{name + ' s':>12}{'error':>8}{'':9}" for name in SOLVERS))
    for path in paths:
        case, line = qp_sets.load(path), f"{path.stem:12}"
        for name, solver in SOLVERS.items():
            started = time.perf_counter()
            solved, z = solver(**case.arguments)
            seconds, error = time.perf_counter() - started, case.error(z)
            right = error < 1e-5 and case.violation(z) < 1e-6
            verdicts[name].append("unsolved" if not solved else "" if right else "wrong")
            line += f"{seconds:12.3f}{error:8.0e}{verdicts[name][-1]:>9}"
        print(line, flush=True)
    for name, found in verdicts.items():
        print(f"{name}: {found.count('')} of {len(found)} right, {found.count('wrong')} wrong")


if __name__ == "__main__":
    main()

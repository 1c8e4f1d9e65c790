"""Statuses and inputs on seeded random networks, judged by PIQP, Clarabel and HiGHS.

Every second network has its states, inputs, rows and cost in units up to 1e6 apart.
"""

import argparse
import itertools
from collections import Counter

import numpy as np

from benchmarks.report import table
from tests.support.oracle import judge
from tests.support.random_cases import in_other_units, random_case


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    outcomes, worst, undecided = Counter(), 0.0, 0
    for seed in itertools.count(options.first_seed):
        if outcomes.total() == options.count:
            break
        case = random_case(seed)
        case.x = case.x * (1, 1, 3)[seed % 3]  # far-off starts make about a fifth infeasible
        answer = judge(case)
        if answer.status == "unsure":
            undecided += 1
            continue
        posed, unit = in_other_units(case, seed) if seed % 2 else (case, 1.0)
        plan = posed.controller().solve(posed.x, **posed.given)
        outcomes[answer.status, str(plan.status), plan.method] += 1
        error = 0.0
        if plan.status == answer.status == "solved":
            gap = np.abs(plan.inputs[:, 0] / unit - answer.inputs[:, 0])
            error = (gap / case.promise(answer.inputs)).max()
        if plan.status != answer.status or error > 1:
            print(f"seed {seed}: {plan.status} for {answer.status}, {error:.2f} of the promise")
        worst = max(worst, error)
    table(["Judges", "dmpc", "Method", "Networks"], [(*k, n) for k, n in sorted(outcomes.items())])
    print(f"\nThe largest error is {worst:.2f} of the promise. The judges left {undecided} open.")


if __name__ == "__main__":
    main()

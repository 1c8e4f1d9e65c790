"""Statuses and inputs on seeded random networks, judged by PIQP, Clarabel and HiGHS.

Every second network has its states, inputs, rows and cost in units up to 1e6 apart.
With --scheduled they have prices, meters, schedules, held moves and dead time instead. Some of
those are linear programs, which are judged by their cost.
"""

import argparse
import itertools
import warnings
from collections import Counter

import numpy as np

from benchmarks.report import table
from tests.support.oracle import judge
from tests.support.random_cases import in_other_units, random_case
from tests.support.scheduled_cases import DELAYS, FEATURES, scheduled_case


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--scheduled", action="store_true")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*no effect")
    outcomes, worst, undecided = Counter(), 0.0, 0
    for seed in itertools.count(options.first_seed):
        if outcomes.total() == options.count:
            break
        case = scheduled_case(seed, FEATURES + DELAYS) if options.scheduled else random_case(seed)
        unique = all(np.any(part.get("R", 1)) for part in case.subsystems.values())
        case.x *= (1, 1, 3)[seed % 3]  # far-off starts make about a fifth infeasible
        answer = judge(case, unique)
        if answer.status == "unsure":
            undecided += 1
            continue
        rescaled = seed % 2 and not options.scheduled
        posed, unit = in_other_units(case, seed) if rescaled else (case, 1.0)
        plan = posed.controller().solve(posed.x, **posed.given)
        outcomes[answer.status, str(plan.status), plan.method] += 1
        error = 0.0
        if plan.status == answer.status == "solved" and not unique:
            error = abs(plan.cost - answer.cost) / (1e-4 * abs(answer.cost) + 1e-7)
        elif plan.status == answer.status == "solved":
            gap = np.abs(plan.inputs[:, 0] / unit - answer.inputs[:, 0])
            error = (gap / case.promise(answer.inputs)).max(initial=0)
        if plan.status != answer.status or error > 1:
            print(f"seed {seed}: {plan.status} for {answer.status}, {error:.2f} of the promise")
        worst = max(worst, error)
    table(["Judges", "dmpc", "Method", "Networks"], [(*k, n) for k, n in sorted(outcomes.items())])
    print(f"\nThe largest error is {worst:.2f} of the promise. The judges left {undecided} open.")


if __name__ == "__main__":
    main()

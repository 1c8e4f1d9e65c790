"""The bills on measured data: seventeen homes, and a month of charging.

FOLDER holds homes/net_load.csv and ev_sessions/caltech_2019_03.csv; docs/economic.md says what
they are. The month in closed loop takes minutes.
"""

import argparse
import resource
from pathlib import Path
from time import perf_counter

from benchmarks.report import apart, figure, machine, table
from scenarios import ev_charging, home_batteries

HOMES = home_batteries.run, "homes/net_load.csv"
CARS = ev_charging.run, "ev_sessions/caltech_2019_03.csv"
CASES = {  # the scenario and its file, its arguments, and the figure to compare with
    "homes-week": (*HOMES, {"hindsight": True, "steps": 168}, "HiGHS: 534.08307"),
    "homes-month": (*HOMES, {"hindsight": True}, "HiGHS: 1,944.3758"),
    "homes-loop": (*HOMES, {}, ""),
    "cars-month": (*CARS, {"hindsight": True}, "HiGHS: 33.398 kW, 1,169.2571"),
    "cars-loop": (*CARS, {}, "published MPC: 36.3 kW"),
}


def measure(case, folder):
    run, file, arguments, known = CASES[case]
    started = perf_counter()
    schedule = run(data=folder / file, **arguments)
    seconds, bill = perf_counter() - started, schedule.bill
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    figures = f"{bill.peak:.3f}", f"{bill.total:,.5f}", known, figure(seconds), figure(memory)
    return case, *figures, schedule.notes[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    print(machine())
    header = ["Case", "Peak, kW", "Bill", "Compare", "Seconds", "Process peak MB", "Note"]
    table(header, (apart(measure, case, options.folder) for case in options.cases))


if __name__ == "__main__":
    main()

"""Hycon2 with one area a rank. Each rank knows, measures and moves only its own area.

The loop is repeated so many times. Every input goes to the rank's log as soon as it is known.
"""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np

import dmpc
import plants
from scenarios.power_network import LOADS, targets
from tests.mpi.shares import WORLD, share_of


def main(folder, sampling, repeats, timeout):
    whole = plants.power_network(sampling=sampling)
    area = share_of(whole, {name: rank for rank, name in enumerate(whole.names)})
    given = targets(LOADS[WORLD.rank : WORLD.rank + 1])
    options = {"terminal": "equality", "comm": WORLD, "local": True}
    dmpc.MPC(area, 15, timeout=250, **options)  # ranks may take different times to compile
    mpc = dmpc.MPC(area, 15, timeout=float(timeout), **options)
    step = mpc.step

    with (Path(folder) / f"{WORLD.rank}.log").open("w", buffering=1) as log:

        def note(**fields):
            print(json.dumps(fields | {"pid": os.getpid(), "time": time.time()}), file=log)

        def logged_step(x, **references):
            u = step(x, **references)
            note(x=x.tolist(), u=float(u[0]), bytes=mpc.plan.bytes)
            return u

        mpc.step = logged_step
        try:
            for _ in range(int(repeats)):
                dmpc.simulate(mpc, np.zeros(4), 100, **given)
        except dmpc.CommunicationError as error:
            note(error=str(error))
            try:
                step(np.zeros(4))
            except dmpc.CommunicationError:
                note(refused=True)
            raise


if __name__ == "__main__":
    main(*sys.argv[1:])

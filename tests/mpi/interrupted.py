"""Ctrl-C reaches one rank in a long solve, and that rank carries on as if nothing had happened."""

import signal
import time

import pytest

import dmpc
import plants
from tests.mpi.shares import WORLD

if __name__ == "__main__":
    net = plants.platoon(16)
    options = {"method": "dg", "tol": 1e-12, "comm": WORLD}
    dmpc.MPC(net, 20, timeout=250, **options)  # ranks may take different times to compile
    mpc, x = dmpc.MPC(net, 20, timeout=2, **options), plants.start(net)
    started = time.monotonic()
    if WORLD.rank == 1:
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        with pytest.raises(KeyboardInterrupt):
            mpc.step(x)
    with pytest.raises(dmpc.CommunicationError, match="restart the job"):
        mpc.step(x)
    assert time.monotonic() - started < 10 and mpc.plan is None
    print("refused", flush=True)
    WORLD.Barrier()

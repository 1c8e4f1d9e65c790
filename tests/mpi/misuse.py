"""What goes wrong on one rank ends in the same way on all, and the controller works on."""

import pickle
import time

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import dmpc
import plants
from tests.mpi.shares import WORLD, Spread, same_everywhere, share_of

LAST = WORLD.rank == WORLD.size - 1
NET = plants.mass_chain(2 * WORLD.size)
RANK_OF = {name: k // 2 for k, name in enumerate(NET.names)}
X = plants.start(NET)
U = dmpc.MPC(NET, 5, tol=1e-8).step(X)


def works(spread):
    assert_allclose(spread.call("step", X), spread.own("u", U), atol=1e-4)


def bad_options():
    for key, value, error, words in (
        ("horizon", 0, ValueError, "horizon must be"),
        ("horizon", 6, ValueError, "disagree on horizon"),
        ("tol", 1e-3, ValueError, "disagree on tol"),
        ("timeout", "soon", TypeError, "timeout must be"),
        ("local", True, ValueError, "disagree on local"),
        ("net", None, TypeError, "net must be"),
        ("net", plants.mass_chain(len(NET), seed=1), ValueError, "disagree on the network"),
        ("observer", dmpc.Observer(x0=[1]), ValueError, "x0"),
        ("observer", dmpc.Observer(gain=np.ones((3, 3))), ValueError, "gain"),
    ):
        options = {"net": NET, "horizon": 5, "observer": key == "observer"}
        with pytest.raises(error, match=words):
            dmpc.MPC(**options | ({key: value} if LAST else {}), comm=WORLD)
    with pytest.raises(ValueError, match="GB of memory"):
        dmpc.MPC(NET, 10**9, comm=WORLD)


def bad_shares():
    spread = Spread(NET, 5, RANK_OF)

    def refused(words, edit, everywhere=False):
        part = share_of(NET, RANK_OF)
        if LAST or everywhere:
            edit(part)
        with pytest.raises(ValueError, match=words):
            spread.mpc.update(part)
        works(spread)

    def share_a_cost(part):
        part.penalize("gap", x={next(iter(part._neighbors)): [1, 0]})

    refused("no rank describes", lambda part: part.add_neighbor("ghost", n_x=1))
    refused("no rank describes", lambda part: part.remove(part.names[0]))
    refused("add_neighbor said", lambda part: part.add_neighbor("mass1", n_x=3))
    refused("both describe 'gap'", share_a_cost, everywhere=True)
    with pytest.raises(ValueError, match="no rank has"):
        spread.call("problem", X)

    mine, next_door = (f"s{rank % WORLD.size}" for rank in (WORLD.rank, WORLD.rank + 1))
    net, said = dmpc.Network(dt=1), 1 if LAST else 2
    net.add(mine, A=[[0.5, 0], [0, 0.5]], B=[1, 1])
    net.add_neighbor(next_door, n_x=said, n_u=1)
    net.couple(source=next_door, target=mine, A=np.full((2, said), 0.1))
    with pytest.raises(ValueError, match="add_neighbor said"):
        dmpc.MPC(net, 5, comm=WORLD, local=True, observer=True)


def bad_steps(rank_of):
    spread, other = Spread(NET, 5, rank_of), Spread(NET, 5, rank_of)
    mpc, x = spread.mpc, spread.own("x", X)
    for wrong, words in ((x * np.nan, "must be finite"), (x[1:], "length"), ({"m": 1}, "'m'")):
        with pytest.raises(ValueError, match=words if LAST else f"on rank \\d+: .*{words}"):
            mpc.step(wrong if LAST else x)
        works(spread)
    works(other)
    with pytest.raises(ValueError, match=r"rank 0 is in step.* in solve"):
        (mpc.solve if LAST else mpc.step)(x)
    with pytest.raises(ValueError, match=r"rank 0 is in step.* in update"):
        mpc.update(mpc.network) if LAST else mpc.step(x)
    with pytest.raises(ValueError, match="different controllers"):
        (other.mpc if LAST else mpc).step(x)
    if LAST:
        mpc.reset()
    with pytest.raises(ValueError, match="cold start"):
        mpc.step(x)
    mpc.reset()
    works(spread)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(mpc)


def time_limits():
    """The last rank comes late, so the ranks' clocks disagree about the deadline."""
    net = plants.platoon(8)
    for method in ("auto", "dg-fast", "newton", "dg"):
        spread = Spread(net, 20, method=method, time_limit=0.02, tol=1e-9)
        for delay in (0, 0.03):
            time.sleep(delay * LAST)
            plan = spread.call("solve", plants.start(net))
            same_everywhere((plan.status, plan.iterations, plan.inputs.tolist()))
            assert plan.status == "time_limit" or not delay, method
            assert plan.iterations <= (25 if delay else 1000), method


def beside_the_users_messages():
    letter = np.zeros(1)
    waiting = WORLD.Irecv(letter, MPI.ANY_SOURCE, MPI.ANY_TAG)
    works(Spread(NET, 5))
    WORLD.Send(np.full(1, 7.0), (WORLD.rank + 1) % WORLD.size)
    waiting.Wait()
    assert letter == 7


def other_communicators():
    pair = WORLD.Split(WORLD.rank // 2)
    spread = Spread(NET, 5, comm=pair)
    works(spread)
    alone = pair.size == 1
    pair.Free()
    if not alone:
        with pytest.raises(dmpc.CommunicationError, match="freed"):
            works(spread)


if __name__ == "__main__":
    bad_options()
    bad_shares()
    bad_steps(None)
    bad_steps(RANK_OF)
    time_limits()
    beside_the_users_messages()
    other_communicators()
    print("survived")

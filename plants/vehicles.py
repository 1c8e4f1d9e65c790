"""A platoon of third-order vehicles that keep a time headway of 0.8 s.

The state is (gap error e, speed difference w, acceleration a):

    e' = w − 0.8 a          w' = a_ahead − a          τ a' = u − a
"""

import numpy as np

from dmpc import Network, Soft
from plants._common import generator, signals

PERIOD = 0.1
_SIGNALS = signals(
    states={"gap_error": "m", "speed_difference": "m/s", "acceleration": "m/s²"},
    inputs={"command": "m/s²"},
)


def platoon(size: int, seed: int = 0, soft: float | Soft | None = None) -> Network:
    """`size` vehicles behind a leader at constant speed. `soft` softens the state limits."""
    lags = generator(size, seed).uniform(0.3, 0.6, size).tolist()
    limit = np.array([5, 1.2, 1.5])
    net = Network(dt=0)
    for k, lag in enumerate(lags, start=1):
        net.add(
            f"vehicle{k}",
            A=[[0, 1, -0.8], [0, 0, -1], [0, 0, -1 / lag]],
            B=[0, 0, 1 / lag],
            Q=[10, 1, 0.1],
            R=0.5,
            x_min=-limit,
            x_max=limit,
            u_min=-2,
            u_max=2,
            soft=soft,
            **_SIGNALS,
        )
        if k > 1:
            ahead = [[0, 0, 0], [0, 0, 1], [0, 0, 0]]
            net.couple(source=f"vehicle{k - 1}", target=f"vehicle{k}", A=ahead)
    return net.sample(PERIOD)

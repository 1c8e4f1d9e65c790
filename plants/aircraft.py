"""The AFTI-16 aircraft of Kapasouris, Athans and Stein (1990): unstable and ill-conditioned."""

from dmpc import Network, Soft
from plants._common import signals

PERIOD = 0.05
_SIGNALS = signals(
    states={"speed": "ft/s", "angle_of_attack": "°", "pitch_rate": "°/s", "pitch": "°"},
    inputs={"elevator": "°", "flaperon": "°"},
)


def afti16(soft: float | Soft | None = None) -> Network:
    """One subsystem with the state (speed, angle of attack, pitch rate, pitch angle).

    The inputs are the elevator and flaperon angles. `soft` softens the state limits.
    """
    net = Network(dt=0)
    net.add(
        "aircraft",
        A=[
            [-0.0151, -60.5651, 0, -32.174],
            [-0.0001, -1.3411, 0.9929, 0],
            [0.00018, 43.2541, -0.86939, 0],
            [0, 0, 1, 0],
        ],
        B=[[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0.0, 0.0]],
        Q=[1e-4, 1e2, 1e-3, 1e2],
        R=0.01,
        x_min=[None, -0.5, None, -100],
        x_max=[None, 0.5, None, 100],
        u_min=-25,
        u_max=25,
        soft=soft,
        **_SIGNALS,
    )
    return net.sample(PERIOD)

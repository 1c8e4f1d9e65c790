"""Johansson's quadruple tank (IEEE TCST 8(3), 2000), with outflows q_i = a_i √(2 g h_i):

    A1 h1' = −q1 + q3 + γ1 k1 v1          A3 h3' = −q3 + (1 − γ2) k2 v2
    A2 h2' = −q2 + q4 + γ2 k2 v2          A4 h4' = −q4 + (1 − γ1) k1 v1

Vectors are stacked by subsystem: x = (h1, h3, h2, h4) in cm, u = (v1, v2) and y = 0.5 (h1, h2)
in V.
"""

from typing import Any, NamedTuple

import numpy as np

from dmpc import Network
from dmpc._types import Array
from plants._common import signals

PERIOD = 5.0
_SIGNALS = signals(
    states={"lower_level": "cm", "upper_level": "cm"}, inputs={"pump": "V"}, outputs={"sensor": "V"}
)
_GRAVITY = 981.0
_SECTION = np.array([28.0, 28.0, 32.0, 32.0])
_OUTLET = np.array([0.071, 0.071, 0.057, 0.057])
_SENSOR = np.array([[0.5, 0.0]])
# How each tank's outflow changes the levels: the upper tanks drain into the lower ones.
_DRAIN = np.kron(np.eye(2), [[-1, 1], [0, -1]]) / _SECTION[:, None]


class _Point(NamedTuple):
    levels: Array
    voltage: float
    k: tuple[float, float]
    gamma: tuple[float, float]

    @property
    def pumps(self) -> Array:
        """How the voltages change the levels."""
        first, second = self.gamma
        shares = np.array([[first, 0], [0, 1 - second], [0, second], [1 - first, 0]])
        return shares * self.k / _SECTION[:, None]


_POINTS = {
    "minimum": _Point(np.array([12.4, 1.8, 12.7, 1.4]), 3.00, (3.33, 3.35), (0.70, 0.60)),
    "non-minimum": _Point(np.array([12.6, 4.8, 13.0, 4.9]), 3.15, (3.14, 3.29), (0.43, 0.34)),
}


def quadruple_tank(phase: str = "minimum", dt: float = PERIOD) -> Network:
    """The model, linearised at the "minimum" or "non-minimum" phase point; `dt=0` is continuous.

    Subsystem "left" is tanks 1 and 3 with pump 1, and "right" is tanks 2 and 4 with pump 2.
    """
    point = _point(phase)
    A, B = _DRAIN * _OUTLET * np.sqrt(_GRAVITY / (2 * point.levels)), point.pumps
    left, right = slice(0, 2), slice(2, 4)
    net = Network(dt=0)
    for pump, (name, tanks) in enumerate({"left": left, "right": right}.items()):
        net.add(
            name,
            A[tanks, tanks],
            B[tanks, pump],
            C=_SENSOR,
            Qy=1,
            R=0.01,
            S=0.1,
            x_min=0,
            x_max=20,
            u_min=0,
            u_max=10,
            soft=1e3,
            x_op=point.levels[tanks],
            u_op=point.voltage,
            **_SIGNALS,
        )
    net.couple(source="right", target="left", B=B[left, 1])
    net.couple(source="left", target="right", B=B[right, 0])
    return net if dt == 0 else net.sample(dt)


def quadruple_tank_plant(phase: str = "minimum") -> Any:
    """The nonlinear equations as a continuous python-control system, for `simulate(plant=...)`."""
    import control

    pumps, sensors = _point(phase).pumps, np.kron(np.eye(2), _SENSOR)

    def rates(t: float, levels: Array, voltages: Array, params: object) -> Array:
        outflow = _OUTLET * np.sqrt(2 * _GRAVITY * np.maximum(levels, 0))
        return _DRAIN @ outflow + pumps @ voltages

    return control.nlsys(
        rates,
        lambda t, levels, voltages, params: sensors @ levels,
        states=["left_x[0]", "left_x[1]", "right_x[0]", "right_x[1]"],
        inputs=["left_u[0]", "right_u[0]"],
        outputs=["left_y[0]", "right_y[0]"],
        dt=0,
    )


def _point(phase: str) -> _Point:
    if phase not in _POINTS:
        raise ValueError(f"phase must be 'minimum' or 'non-minimum', got {phase!r}")
    return _POINTS[phase]

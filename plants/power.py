"""Load-frequency control of power areas joined by tie lines.

An area's state is (θ, ω, Pm, Pv): rotor angle, frequency, mechanical power and valve position.
Its input is the power reference and its disturbance the load, all as deviations:

    θ' = ω                     2H ω' = −Σ_j P_ij (θ_i − θ_j) − D ω + Pm − d
    Tt Pm' = −Pm + Pv          Tg Pv' = −ω / R − Pv + u
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dmpc import Network
from plants._common import generator, lattice, signals

PERIOD = 1.0
STATE_WEIGHT = np.array([500, 0.01, 0.01, 10])
INPUT_WEIGHT = 10.0
_SIGNALS = signals(
    states={"angle": "rad", "frequency": "rad/s", "power": "p.u.", "valve": "p.u."},
    inputs={"set_point": "p.u."},
    disturbances={"load": "p.u."},
)


class Area(NamedTuple):
    """Inertia, droop, damping, the turbine's and the governor's time constant, the input limit."""

    H: float
    R: float
    D: float
    Tt: float
    Tg: float
    limit: float


AREAS = {
    "area1": Area(12, 0.05, 0.7, 0.65, 0.1, 0.5),
    "area2": Area(10, 0.0625, 0.9, 0.4, 0.1, 0.65),
    "area3": Area(8, 0.08, 0.9, 0.3, 0.1, 0.65),
    "area4": Area(8, 0.08, 0.7, 0.6, 0.1, 0.55),
    "area5": Area(10, 0.05, 0.86, 0.8, 0.15, 0.5),  # this input limit is ours
}
TIES = {
    ("area1", "area2"): 4.0,
    ("area2", "area3"): 2.0,
    ("area3", "area4"): 2.0,
    ("area4", "area5"): 3.0,
    ("area2", "area5"): 3.0,
}
_ABSENT = {1: "area5", 2: None, 3: "area4"}


def power_network(scenario: int = 1, sampling: str | None = "sparse") -> Network:
    """The Hycon2 benchmark of Riverso and Ferrari-Trecate (arXiv:1207.2000).

    Scenario 1 has areas 1 to 4, scenario 2 adds area 5, and scenario 3 then drops area 4.
    `sampling` is "sparse" (held area by area), "exact", or None for the continuous model.
    """
    if scenario not in _ABSENT:
        raise ValueError(f"scenario must be 1, 2 or 3, got {scenario!r}")
    if sampling not in ("sparse", "exact", None):
        raise ValueError(f"sampling must be 'sparse', 'exact' or None, got {sampling!r}")
    areas = {name: area for name, area in AREAS.items() if name != _ABSENT[scenario]}
    net = _continuous(areas, {ends: P for ends, P in TIES.items() if _ABSENT[scenario] not in ends})
    return net if sampling is None else net.sample(PERIOD, sparse=sampling == "sparse")


def power_grid(size: int, seed: int = 0) -> Network:
    """`size` random areas of the Hycon2 kind on a square lattice, held area by area."""
    rng = generator(size, seed)
    draws = rng.uniform([8, 0.05, 0.7, 0.3], [12, 0.08, 0.9, 0.8], (size, 4)).tolist()
    names = [f"area{k + 1}" for k in range(size)]
    areas = {name: Area._make([*draw, 0.1, 0.12]) for name, draw in zip(names, draws, strict=True)}
    ties = {(names[i], names[j]): rng.uniform(1, 2) for i, j in lattice(size).tolist()}
    return _continuous(areas, ties).sample(PERIOD)


def _continuous(areas: Mapping[str, Area], ties: Mapping[tuple[str, str], float]) -> Network:
    stiffness = dict.fromkeys(areas, 0.0)
    for ends, strength in ties.items():
        for name in ends:
            stiffness[name] += strength
    angle_limit = np.array([0.1, np.inf, np.inf, np.inf])
    net = Network(dt=0)
    for name, (H, R, D, Tt, Tg, limit) in areas.items():
        net.add(
            name,
            A=[
                [0, 1, 0, 0],
                [-stiffness[name] / (2 * H), -D / (2 * H), 1 / (2 * H), 0],
                [0, 0, -1 / Tt, 1 / Tt],
                [0, -1 / (R * Tg), 0, -1 / Tg],
            ],
            B=[0, 0, 0, 1 / Tg],
            E=[0, -1 / (2 * H), 0, 0],
            Q=STATE_WEIGHT,
            R=INPUT_WEIGHT,
            x_min=-angle_limit,
            x_max=angle_limit,
            u_min=-limit,
            u_max=limit,
            **_SIGNALS,
        )
    angle_on_frequency = np.outer([0, 1, 0, 0], [1, 0, 0, 0])
    for ends, strength in ties.items():
        for source, target in (ends, ends[::-1]):
            gain = strength / (2 * areas[target].H)
            net.couple(source=source, target=target, A=gain * angle_on_frequency)
    return net

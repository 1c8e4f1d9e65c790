"""Benchmark plants: networks ready for `dmpc.MPC`, and problems ready for `dmpc.solve`."""

from plants.aircraft import afti16
from plants.masses import mass_chain, mass_grid
from plants.mixed import mixed_network
from plants.power import power_grid, power_network
from plants.starts import start
from plants.tanks import quadruple_tank, quadruple_tank_plant
from plants.vehicles import platoon

__all__ = [
    "afti16",
    "mass_chain",
    "mass_grid",
    "mixed_network",
    "platoon",
    "power_grid",
    "power_network",
    "quadruple_tank",
    "quadruple_tank_plant",
    "start",
]

"""Benchmark plants: networks ready for `dmpc.MPC`, and problems ready for `dmpc.solve`."""

from plants.aircraft import afti16
from plants.buildings import building
from plants.canals import canal
from plants.fleet import ev_fleet
from plants.masses import mass_chain, mass_grid
from plants.mixed import mixed_network
from plants.nonlinear_tanks import nonlinear_tank
from plants.opf.flow import power_flow
from plants.opf.problem import dc_opf
from plants.oscillators import van_der_pol
from plants.power import power_grid, power_network
from plants.starts import schedules, start
from plants.swing import swing_grid
from plants.tanks import quadruple_tank, quadruple_tank_plant
from plants.utility import network_utility
from plants.vehicles import platoon

__all__ = [
    "afti16",
    "building",
    "canal",
    "dc_opf",
    "ev_fleet",
    "mass_chain",
    "mass_grid",
    "mixed_network",
    "network_utility",
    "nonlinear_tank",
    "platoon",
    "power_flow",
    "power_grid",
    "power_network",
    "quadruple_tank",
    "quadruple_tank_plant",
    "schedules",
    "start",
    "swing_grid",
    "van_der_pol",
]

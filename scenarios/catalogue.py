"""The scenarios that the command knows. Listing them imports none."""

from typing import NamedTuple


class Scenario(NamedTuple):
    """A module with `run`, and perhaps `tune` and `report`, and the arguments that it is given."""

    module: str
    about: str
    preset: tuple[tuple[str, object], ...] = ()


SCENARIOS = {
    "power-network": Scenario("power_network", "Hycon2 scenario 1: four power areas, load steps"),
    "plug-and-play": Scenario(
        "plug_and_play", "Hycon2 scenarios 2 and 3: area 5 joins, area 4 leaves"
    ),
    "quadruple-tank": Scenario("quadruple_tank", "nonlinear tanks, offset-free from two levels"),
    "quadruple-tank-nmp": Scenario(
        "quadruple_tank", "the same at the non-minimum phase point", (("phase", "non-minimum"),)
    ),
    "mass-chain": Scenario("mass_chain", "masses and springs on a line (any --size)"),
    "mass-grid": Scenario("mass_grid", "masses and springs on a lattice (any --size)"),
    "power-grid": Scenario("power_grid", "power areas on a lattice (any --size)"),
    "platoon": Scenario("platoon", "vehicles against hard state limits (any --size)"),
    "noisy-platoon": Scenario("noisy_platoon", "vehicles with noise and soft limits (any --size)"),
    "afti16": Scenario("afti16", "an unstable aircraft, with hard state limits"),
    "afti16-soft": Scenario("afti16", "the same with soft limits", (("soft", 1e6),)),
    "ev-charging": Scenario(
        "ev_charging", "cars with deadlines, prices and a peak charge (--data)"
    ),
    "home-batteries": Scenario("home_batteries", "homes that store solar power (--data)"),
    "building": Scenario("building", "heating with comfort hours and prices (any --size)"),
    "canal": Scenario("canal", "irrigation pools with dead time (any --size)"),
    "swing-grid": Scenario("swing_grid", "a nonlinear power grid after a load step (any --size)"),
    "network-utility": Scenario("network_utility", "sources that share links (any --size)"),
}

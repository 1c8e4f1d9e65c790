"""From the `plant` argument of `simulate` to a plant."""

from typing import Any

from dmpc._types import Array
from dmpc.comm.link import Link
from dmpc.design.mirror import Mirror
from dmpc.model.building.systems import is_system
from dmpc.model.network import Network
from dmpc.model.schedules import Matrices
from dmpc.simulation.plant.base import Plant
from dmpc.simulation.plant.function import function_step
from dmpc.simulation.plant.network import checked_network, network_plant
from dmpc.simulation.plant.order import moved_signals, reordered
from dmpc.simulation.plant.system import system_plant


def make_plant(
    given: Any,
    model: Network,
    matrices: Matrices,
    link: Link,
    *,
    local: bool,
    observed: bool,
) -> Plant:
    """The plant, checked against the controller's model.

    The scheduled `matrices` act on a discrete network with the model's subsystems.
    """
    given = model if given is None else given
    with link.together():
        if isinstance(given, Network):
            net = checked_network(given, model, local, observed)
            moved = moved_signals(net, model)
            scheduled = matrices if given.dt and _sizes(net) == _sizes(model) else {}
            if scheduled and moved.keys() & {"x", "u"}:
                raise ValueError(
                    "plant: schedules of A and B do not work together with a network whose "
                    "signals are in another order than the model's"
                )
        elif is_system(given):
            plant = system_plant(given, model, observed)
        elif callable(given):
            plant = Plant(function_step(given), None, model)
        else:
            raise TypeError(
                "plant must be a Network, a python-control system or a function f(x, u), "
                f"got {type(given).__name__}"
            )
    if isinstance(given, Network):
        plant = network_plant(net, model, scheduled, Mirror(net, link) if local else None)
        plant = reordered(plant, moved) if moved else plant
        if net.n_y != model.n_y or not (observed or given is not model or net._delayed):
            plant = plant._replace(output=None)
    feedthrough = any(part.D is not None for part in model._subsystems.values())
    if plant.output is None and (observed or feedthrough):
        return _with_model_output(plant, model)
    return plant


def _sizes(net: Network) -> list[tuple[str, int]]:
    return [(name, part.n_x) for name, part in net._subsystems.items()]


def _with_model_output(plant: Plant, model: Network) -> Plant:
    """The plant, read through the model's C and D."""
    uncoupled = Network(model.dt)
    uncoupled._subsystems = {name: p._replace(f=None) for name, p in model._subsystems.items()}
    uncoupled._incoming = {name: {} for name in model._subsystems}
    sensors = network_plant(uncoupled, model, {})

    if not sensors.dead_times:
        return plant._replace(output=sensors.output)

    def advance(x: Array, u: Array, d: Array, t: float) -> Any:
        sensors.advance(x, u, d, t)
        return plant.advance(x, u, d, t)

    def settle(resting: tuple[Array, ...] | None) -> None:
        sensors.settle(resting)
        plant.settle(resting)

    dead_times = plant.dead_times + sensors.dead_times
    return Plant(advance, sensors.output, plant.layout, dead_times, settle)

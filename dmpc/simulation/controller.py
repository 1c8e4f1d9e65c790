"""What a closed loop needs of a controller."""

from typing import Any, Protocol, runtime_checkable

from dmpc._types import Array
from dmpc.model.network import Network


@runtime_checkable
class Controller(Protocol):
    """An `MPC`, or `Agents`.

    The loop also reads these, where a controller has them: `observer`, the `_link` and
    `_options.local` of its ranks, and what a continued run starts from: the peaks
    `_paid` and the signals `_in_transit()`.
    """

    @property
    def horizon(self) -> int: ...

    @property
    def network(self) -> Network: ...

    @property
    def plan(self) -> Any:
        """The last step's `status`, `method` and `iterations`, and the agents' `disagreement`."""

    def step(self, x: Any, *, u_prev: Any = None, **schedules: Any) -> Array: ...

    def reset(self) -> None: ...

    def _previous_input(self) -> Array:
        """The input that the next step takes as u(−1)."""

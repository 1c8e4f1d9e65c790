"""The interior-point method on a staged problem, which is never stacked."""

from operator import is_
from typing import Any

import numpy as np

from dmpc._jit.kernel import Workspace, load_kernels
from dmpc._types import Array
from dmpc.linalg import qmr, riccati, schur, staged_product
from dmpc.qp.general import Monitored
from dmpc.qp.stacking import common_origin, measure
from dmpc.qp.staged import INPUT, Iterate, StagedQP
from dmpc.qp.status import Status
from dmpc.solvers.budget import Budget
from dmpc.solvers.interior_point import general
from dmpc.solvers.interior_point.cost_model import CostModel
from dmpc.solvers.interior_point.driver import Driver
from dmpc.solvers.interior_point.equilibration import normalise
from dmpc.solvers.interior_point.kkt import KKT
from dmpc.solvers.interior_point.path import Program
from dmpc.solvers.interior_point.process_noise import NoisyRiccatiSchur
from dmpc.solvers.interior_point.staged_direct import StagedDirect
from dmpc.solvers.interior_point.staged_matrices import Pattern, StagedMatrices
from dmpc.solvers.interior_point.staged_scaling import Units, new_vectors, split, stages
from dmpc.solvers.interior_point.tiling import Tiling
from dmpc.solvers.method import Solution
from dmpc.solvers.settings import Settings


def prepare(qp: StagedQP) -> None:
    """Compile the kernels that a solve may need, without setting the method up."""
    general.prepare()
    load_kernels(staged_product, riccati, qmr)
    lengths, block = np.diff(qp.row_start), qp.variable_block[qp.column // 2]
    is_dynamics = qp.structural & ~qp.compliance.any(axis=1)
    crossing = (block != qp.row_block.repeat(lengths)) & ~is_dynamics.repeat(lengths)
    if qp.halo.link.largest(crossing.any()):
        load_kernels(schur)


class StagedInteriorPoint:
    """A `Method` without a phase one: where the central path fails, it ends as NUMERICAL.

    The multipliers of that iterate point to the limits that are in conflict, if any are.
    """

    def __init__(self, qp: StagedQP, settings: Settings, threads: int) -> None:
        general.prepare()
        load_kernels(staged_product)
        self._qp, self._tol, self._pattern = qp, settings.tol, Pattern(qp, threads)
        self._tiling = Tiling(self._pattern)
        self.cost_model = CostModel(qp, self._pattern, self._tiling)
        self._kkt: KKT | None = None
        self._units: Units | None = None
        self._first_units: Units | None = None
        self._checked: tuple[Array, ...] = ()  # the costs that the units are known to suit
        self._stale = True  # whether the matrices must be scaled again

    def set_up(self) -> KKT:
        """Allocate, and order any direct factorisation. The first solve does so otherwise."""
        if self._kkt is None:
            self.cost_model.check_size()
            self._matrices, self._space = StagedMatrices(self._pattern), Workspace()
            self._vectors = new_vectors(self._matrices)
            self._first_units = Units.of(self._qp, self._pattern, np.zeros(self._qp.owned))
            self._units = self._units or self._first_units
        direct = self.cost_model.direct
        if self._kkt is None or direct != isinstance(self._factorisation, StagedDirect):
            self._factorisation: StagedDirect | NoisyRiccatiSchur = (
                StagedDirect(self._qp, self._matrices)
                if direct
                else NoisyRiccatiSchur(self._matrices, self._tiling)
            )
            self._kkt, self._stale = KKT(self._matrices, self._factorisation), True
        return self._kkt

    def update_vectors(self, qp: StagedQP) -> None:
        self._qp = qp

    def update_matrices(self, qp: StagedQP) -> None:
        self._qp, self._stale = qp, True

    def forget(self) -> None:
        """Behave as a new solver would."""
        if self._units is not self._first_units:
            self._units, self._stale, self._checked = self._first_units, True, ()
        self.cost_model.forget()

    def memory(self) -> tuple[Any, ...]:
        """What the solves so far have taught it."""
        return self._units, self.cost_model.krylov_iterations

    def restore(self, memory: tuple[Any, ...]) -> None:
        (self._units, self.cost_model.krylov_iterations), self._stale = memory, True
        self._checked = ()

    @np.errstate(all="ignore")  # diverging iterates overflow, and the iteration notices
    def solve(self, past: Array, start: Iterate | None, shift: bool, budget: Budget) -> Solution:
        qp, pattern, kkt = self._qp, self._pattern, self.set_up()
        self.__dict__.pop("_driver", None)  # to free its memory
        units, origin = self._scale_matrices(past), common_origin(qp, past)
        vectors = units.write_vectors(qp, past, origin, self._matrices, self._vectors)
        vectors, size = normalise(vectors, pattern.link)
        of_variables, of_multipliers = units.columns[: qp.owned] * size, units.rows * size

        guess = None
        if start is not None:
            # In the room of the centrality correctors, which come after the guess has served.
            room = self._space("dv1", len(vectors.lower))
            guess = room[: kkt.matrices.n], room[kkt.matrices.n :]
            room.fill(0.0)
            z, y = (stages(part, pattern) for part in guess)
            start.write(qp, shift, z, y)
            if origin is not None:
                z -= origin
            z /= of_variables
            y /= of_multipliers
        monitored = self._first_inputs(origin, of_variables)
        program = Program(kkt, vectors, self._space)
        program.kept = monitored.index[:, 0]
        driver = Driver(program, self._tol, monitored, budget)
        kkt.begin()
        status, self._driver = driver.run(guess, None), driver
        if kkt.iterative:
            self.cost_model.learn(kkt.krylov_iterations / max(kkt.solves, 1))

        whole = np.empty((qp.owned, qp.steps + 1))
        whole[:, 0], z = past, whole[:, 1:]
        np.multiply(split(driver.v, pattern)[0], of_variables, out=z)
        if origin is not None:
            z += origin
        if status is not Status.SOLVED:
            np.nan_to_num(z, copy=False)
        np.minimum(np.maximum(z, qp.lb, out=z), qp.ub, out=z)
        iterate = Iterate(whole, stages(driver.y, pattern) * of_multipliers)
        if status is Status.SOLVED and driver.path and not driver.moved_limits:
            violation = self._violation(driver, units) * size
            measures = driver.path.measures.objective * size * size, violation
        else:
            measures = measure(qp, whole)
        return Solution(status, iterate, budget.iterations, "newton", *measures)

    def multiplier_sizes(self) -> Array:
        """The sizes of the last iterate's multipliers, in units that are alike for all rows."""
        return np.abs(stages(self._driver.y, self._pattern))

    def active_limits(self) -> int:
        """How many limits bind at the last iterate, apart from those on inputs."""
        path, pattern = self._driver.path, self._pattern
        binding = path.binding().reshape(-1, pattern.stride) if path else np.zeros((0, 0), bool)
        on_inputs = binding[: pattern.variables][self._qp.role[: len(binding)] == INPUT]
        return int(pattern.link.total(np.count_nonzero(binding) - np.count_nonzero(on_inputs)))

    def _scale_matrices(self, past: Array) -> Units:
        qp, pattern = self._qp, self._pattern
        costs = qp.weight, qp.last_weight, qp.price
        checked = self._checked and all(map(is_, costs, self._checked)) and pattern.link.size == 1
        assert self._units
        if not checked and not self._units.suit(qp):
            self._units, self._stale = Units.of(qp, pattern, past), True
        self._checked = costs
        if self._stale:
            entries = self._units.entries(qp, pattern)
            self._matrices.set_entries(entries)
            self._factorisation.set_entries(entries)
            self._units.set_diagonals(qp, self._matrices)
            self._stale = False
        return self._units

    def _first_inputs(self, origin: Array | None, units: Array) -> Monitored:
        qp, span = self._qp, self._qp.ub[:, 0] - self._qp.lb[:, 0]
        inputs = np.flatnonzero((qp.role == INPUT) & (span > 0))
        later = np.arange(qp.steps)
        offset = 0.0 if origin is None else origin[inputs] / units[inputs]
        index = inputs[:, None] * self._pattern.stride + later
        return Monitored(index, span[inputs] / units[inputs, 0], offset)

    def _violation(self, driver: Driver, units: Units) -> float:
        """The most by which a hard row misses its limits, in its unit over the vectors' size."""
        assert driver.path
        n, (_, lower, upper, _) = self._matrices.n, self._vectors
        path, pattern = driver.path, self._pattern
        values, excess = np.add(driver.v[n:], path.row, out=path.row), path.dual[n:]
        np.subtract(lower[n:], values, out=excess)
        np.maximum(excess, np.subtract(values, upper[n:], out=values), out=excess)
        by_row = stages(excess, pattern).max(axis=1) / units.rows[:, 0]
        return pattern.link.largest(by_row.max(initial=0.0, where=self._qp.compliance[:, 0] == 0))

"""The methods of Pyomo's `PersistentSolverBase`, for a solver that notices every change by itself."""

from collections.abc import Iterable
from typing import Any, Self

from pyomo.contrib.solver.common.base import PersistentSolverBase
from pyomo.contrib.solver.common.config import AutoUpdateConfig
from pyomo.core import Constraint, Objective
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_splt.cluster.kept import KeptCluster
from pyomo_splt.core.errors import ModelError
from pyomo_splt.plugin.again.memory import Memory


class Persistent(PersistentSolverBase):
    """Keeps a memory and a cluster between solves, and takes note of the changes that it is told of.

    A solve is always of the model as it stands. Pyomo's own solvers can be told to differ from the
    model, once their `auto_updates` are off. Here that is refused.
    """

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._memory = Memory()
        self._cluster = KeptCluster()
        # Since the last solve: whether each of these components was put in, or taken out.
        self._told: dict[ComponentData, bool] = {}
        self._told_objective: ObjectiveData | None = None

    def __enter__(self) -> Self:
        self._cluster.enter()
        return self

    def __exit__(self, *error: object) -> None:
        self._cluster.leave()

    def set_instance(self, model: BlockData) -> None:
        """Forget all earlier solves, so that the next starts from nothing.

        Parameters
        ----------
        model : ConcreteModel or Block
            The model that is to be solved next. It is read when it is solved.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_splt
        >>> solver = pyo.SolverFactory("splt")
        >>> solver.set_instance(pyo.ConcreteModel())
        """
        self._memory.forget()
        self._forget_told()

    def set_objective(self, obj: ObjectiveData) -> None:
        """Take note of the objective, which must be the model's active one at the next solve."""
        self._told_objective = obj

    def add_constraints(self, cons: Iterable[ConstraintData]) -> None:
        """Take note of new constraints, which must be active in the model at the next solve."""
        self._told.update(dict.fromkeys(cons, True))

    def remove_constraints(self, cons: Iterable[ConstraintData]) -> None:
        """Take note of constraints that must be deleted or deactivated by the next solve."""
        self._told.update(dict.fromkeys(cons, False))

    def add_block(self, block: BlockData) -> None:
        """Take note of a block's active constraints, as ``add_constraints`` does."""
        self.add_constraints(block.component_data_objects(Constraint, active=True))

    def remove_block(self, block: BlockData) -> None:
        """Take note of a block's active constraints, as ``remove_constraints`` does."""
        self.remove_constraints(block.component_data_objects(Constraint, active=True))

    def update_variables(self, variables: Iterable[VarData]) -> None:
        """Accept Pyomo's call. Nothing is to be done, since every solve reads the variables."""

    def update_parameters(self) -> None:
        """Accept Pyomo's call. Nothing is to be done, since every solve reads the Params."""

    def _check_told(self, model: BlockData, updates: AutoUpdateConfig) -> None:
        """Refuse a change that the solver was told of, was asked not to look for, and that the model lacks."""
        if self._told and not updates.check_for_new_or_removed_constraints:
            active = set(model.component_data_objects(Constraint, active=True))
            for constraint, is_wanted in self._told.items():
                if is_wanted and constraint not in active:
                    raise _refusal(
                        constraint, "added to the solver, but is not active in the model"
                    )
                if not is_wanted and constraint in active:
                    raise _refusal(
                        constraint, "removed from the solver, but is active in the model"
                    )
        objective = self._told_objective
        if objective is not None and not updates.check_for_new_objective:
            objectives = model.component_data_objects(Objective, active=True)
            if not any(each is objective for each in objectives):
                raise _refusal(objective, "given to the solver, but is not active in the model")
        self._forget_told()

    def _forget_told(self) -> None:
        self._told = {}
        self._told_objective = None


def _refusal(component: ComponentData, what: str) -> ModelError:
    return ModelError(
        f"{component.ctype.__name__} '{component.name}' was {what}; "
        "splt solves the model as it stands, so make the change there too"
    )

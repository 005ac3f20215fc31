"""Values, duals and reduced costs, handed to Pyomo on request."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, compress
from typing import TYPE_CHECKING

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.staleflag import StaleFlagManager

from pyomo_splt.core.arrays import Floats
from pyomo_splt.hiding import Solved, offer

if TYPE_CHECKING:
    from pyomo_splt.plugin.design.search import Design
    from pyomo_splt.plugin.outcome import Outcome


class Loader(SolutionLoader):
    """Pyomo's `SolutionLoader` for one solve. A list of components that is None stands for all."""

    def __init__(self, model: BlockData, outcome: "Outcome | Design") -> None:
        self._pyomo_model = model
        self._outcome = outcome

    def get_number_of_solutions(self) -> int:
        """Return 1 if the solve found a point, and otherwise 0."""
        return int(self._outcome.x is not None)

    def _by_variable(
        self, numbers: Floats, wanted: Sequence[VarData] | None
    ) -> Iterable[tuple[VarData, float]]:
        """Pair the wanted variables, or all that are not fixed, with their entries of an array."""
        flat = self._outcome.flat
        assert flat is not None
        if wanted is None:
            pairs = zip(flat.variables, numbers.tolist(), strict=True)
            return compress(pairs, (~flat.fixed).tolist())
        known = [variable for variable in wanted if id(variable) in flat.column]
        return [(variable, float(numbers[flat.column[id(variable)]])) for variable in known]

    def _values(self, wanted: Sequence[VarData] | None) -> Iterable[tuple[VarData, float]]:
        """Pair variables with their values. All of them include the tickets of any Flows and Blocks."""
        outcome = self._outcome
        if outcome.flat is None or outcome.x is None:
            raise NoSolutionError()
        pairs = self._by_variable(outcome.x, wanted)
        if wanted is not None:
            return pairs
        solved = zip(outcome.flat.components, outcome.solved, strict=True)
        return chain(pairs, (offer(component, found) for component, found in solved))

    def load_vars(self, vars_to_load: Sequence[VarData] | None = None) -> None:
        """Put the solution's values into the variables."""
        for variable, number in self._values(vars_to_load):
            variable.set_value(number, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_vars(self, vars_to_load: Sequence[VarData] | None = None) -> Mapping[VarData, float]:
        """Return the solution's values by variable, and leave the model as it is."""
        return ComponentMap(self._values(vars_to_load))

    def get_duals(
        self, cons_to_load: Sequence[ConstraintData] | None = None
    ) -> dict[ConstraintData, float]:
        """Return the duals by constraint."""
        # These modules load SciPy, which importing the package must not.
        from pyomo_splt.plugin.reading.cones import typed_duals
        from pyomo_splt.plugin.reading.flatten import FlatModel

        outcome = self._outcome
        if outcome.flat is None or outcome.duals is None:
            raise NoDualsError()
        row_duals, _ = outcome.duals
        flat = outcome.flat
        if isinstance(flat, FlatModel) and flat.divisors and outcome.x is not None:
            row_duals = typed_duals(row_duals, flat.divisors, flat.column, outcome.x)
        duals = dict(zip(outcome.flat.constraints, row_duals.tolist(), strict=True))
        if cons_to_load is None:
            return duals
        return {constraint: duals[constraint] for constraint in cons_to_load}

    def get_reduced_costs(
        self, vars_to_load: Sequence[VarData] | None = None
    ) -> Mapping[VarData, float]:
        """Return the reduced costs by variable."""
        if self._outcome.duals is None:
            raise NoReducedCostsError()
        _, reduced_costs = self._outcome.duals
        return ComponentMap(self._by_variable(reduced_costs, vars_to_load))

    def hidden_results(self) -> list[Solved]:
        """Return the result of each Flows and Blocks. Whoever keeps the values to load later must keep these alive."""
        return list(self._outcome.solved)

    def has_duals(self) -> bool:
        """Return whether the solve gives duals and reduced costs."""
        return self._outcome.has_duals

    def load_import_suffixes(self) -> None:
        """Fill the model's `dual` and `rc` suffixes, or empty them if the solve has no duals."""
        if self.has_duals():
            super().load_import_suffixes()
        else:
            self._collect_and_clear_import_suffixes()

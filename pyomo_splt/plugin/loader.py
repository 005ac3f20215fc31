"""Values, duals and reduced costs, handed to Pyomo on request."""

from collections.abc import Mapping, Sequence
from itertools import chain, compress
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

if TYPE_CHECKING:
    from pyomo_splt.plugin.outcome import Outcome
    from pyomo_splt.plugin.design.search import Design


class Loader(SolutionLoader):
    def __init__(self, model: Any, outcome: "Outcome | Design") -> None:
        self._pyomo_model = model
        self._outcome = outcome
        self._flat: Any = outcome.flat  # It is there whenever there is a point.

    def get_number_of_solutions(self) -> int:
        return int(self._outcome.x is not None)

    def _pairs(self, values: Any, wanted: Sequence[Any] | None) -> Any:
        flat = self._flat
        if wanted is None:
            return compress(
                zip(flat.variables, values.tolist(), strict=True), (~flat.fixed).tolist()
            )
        return ((v, float(values[flat.column[id(v)]])) for v in wanted if id(v) in flat.column)

    def _values(self, wanted: Sequence[Any] | None) -> Any:
        if self._outcome.x is None:
            raise NoSolutionError()
        pairs = self._pairs(self._outcome.x, wanted)
        if wanted is not None:
            return pairs
        solved = zip(self._flat.components, self._outcome.flows, strict=True)
        return chain(pairs, (component._offer(found) for component, found in solved))

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        for variable, number in self._values(vars_to_load):
            variable.set_value(number, True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        return ComponentMap(self._values(vars_to_load))

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if self._outcome.duals is None:
            raise NoDualsError()
        duals = dict(zip(self._flat.constraints, self._outcome.duals[0].tolist(), strict=True))
        return duals if cons_to_load is None else {c: duals[c] for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        if self._outcome.duals is None:
            raise NoReducedCostsError()
        return ComponentMap(self._pairs(self._outcome.duals[1], vars_to_load))

    def solved_flows(self) -> list[Any]:
        """Whoever keeps the values for later must keep these too."""
        return list(self._outcome.flows)

    def has_duals(self) -> bool:
        return self._outcome.has_duals

    def load_import_suffixes(self) -> None:
        if self.has_duals():
            super().load_import_suffixes()
        else:
            self._collect_and_clear_import_suffixes()

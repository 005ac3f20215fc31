"""The solver behind `pyomo.contrib.solver`'s factory."""

import datetime
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

from pyomo.common.config import Bool, ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pyomo_splt.core import console, values
from pyomo_splt.core.errors import OptionError, SpltError
from pyomo_splt.core.options import DECLARED, Options, parse_option, suggestion
from pyomo_splt.core.solution import Status
from pyomo_splt.core.version import VERSION
from pyomo_splt.plugin.loader import Loader

if TYPE_CHECKING:
    from pyomo_splt.plugin.outcome import Outcome
    from pyomo_splt.plugin.design.search import Design

_CONDITIONS = {
    Status.CONVERGED: TerminationCondition.convergenceCriteriaSatisfied,
    Status.LOCALLY_OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.STALLED: TerminationCondition.minStepLength,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
}
_SOLVED = (Status.CONVERGED, Status.LOCALLY_OPTIMAL)


def _run(
    model: Any, options: Options, warmstart: bool, write: Callable[[str], None]
) -> "Outcome | Design":
    """These modules load numba, which importing the package must not."""
    from pyomo_splt.traffic.components.equilibrium import equilibria

    if found := equilibria(model):
        from pyomo_splt.plugin.design.discrete import solve_design

        return solve_design(model, found, options, write)
    from pyomo_splt.plugin.run import run

    return run(model, options, warmstart, write)


class SpltConfig(SolverConfig):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for name, option in DECLARED.items():
            if name not in self:
                domain = partial(parse_option, name)
                doc = option.metadata["doc"]
                self.declare(name, ConfigValue(option.default, domain, description=doc))
        self.declare("warmstart", ConfigValue(False, Bool, "Start from the variables' values"))
        self.declare("logfile", ConfigValue(None, str, "Also write the log to this file"))


class Splt(SolverBase):
    """Scaled piecewise-linear trust regions, for min Σ f(c·x) under linear constraints."""

    CONFIG = SpltConfig()

    def __init__(self, **keywords: Any) -> None:
        name = {"name": keywords.pop("name")} if "name" in keywords else {}
        super().__init__(**name, **self._checked(keywords))

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in VERSION.split("."))

    def _checked(self, keywords: dict[str, Any]) -> dict[str, Any]:
        """Keywords for the config. `options` is another name for `solver_options`."""
        if "options" in keywords:
            keywords["solver_options"] = keywords.pop("options") or {}
        for name, given in keywords.items():
            if name in DECLARED:
                keywords[name] = parse_option(name, given)
            elif name == "logfile" and given:
                values.path(given, "logfile")
            elif name == "solver_options" and isinstance(given, str | int | float):
                raise values.refusal(given, "options", "a mapping")
            elif name not in self.CONFIG:
                raise OptionError(f"unknown option {name!r}{suggestion(name, self.CONFIG)}")
        return keywords

    def solve(self, model: Any, **keywords: Any) -> Results:
        from pyomo_splt.traffic.components.component import supersede

        started = datetime.datetime.now(datetime.UTC)
        began = time.perf_counter()
        keywords = self._checked(keywords)
        given = dict(keywords.pop("solver_options", None) or {})
        config = self.config(value=keywords, preserve_implicit=True)
        # Settings of this call come before those that the solver holds.
        chosen = {name: config[name] for name in DECLARED} | dict(config.solver_options.items())
        options = Options.parse(
            chosen | {n: keywords[n] for n in keywords if n in DECLARED} | given
        )
        lines: list[str] = []
        with ExitStack() as stack:
            streams = list(config.tee)
            if config.logfile:
                streams.append(stack.enter_context(open(config.logfile, "w", encoding="utf-8")))

            def write(line: str) -> None:
                lines.append(line + "\n")
                for stream in streams:
                    console.show(line, stream)

            try:
                outcome = _run(model, options, config.warmstart, write)
            except SpltError as error:
                supersede(model, f"raised {type(error).__name__}")
                raise
        if outcome.solution.status not in _SOLVED:
            outside = outcome.flat.components if outcome.flat else []
            supersede(model, f"ended as {outcome.solution.status}", outside)
        StaleFlagManager.mark_all_as_stale()
        results = self._results(model, outcome)
        results.solver_config = config
        results.solver_log = "".join(lines)
        results.timing_info.start_timestamp = started
        solution = outcome.solution
        why = f"splt ended as {solution.status}: {solution.message}."
        if config.raise_exception_on_nonoptimal_result and solution.status not in _SOLVED:
            if config.load_solutions and solution.feasible:  # The error must not cost the point.
                results.solution_loader.load_solution()
            raise NoOptimalSolutionError(f"{why} {NoOptimalSolutionError.default_message}")
        if config.load_solutions:
            if outcome.x is None:
                raise NoFeasibleSolutionError(f"{why} {NoFeasibleSolutionError.default_message}")
            results.solution_loader.load_solution()
        results.timing_info.wall_time = time.perf_counter() - began
        return results

    def _results(self, model: Any, outcome: "Outcome | Design") -> Results:
        results = Results()
        solution = outcome.solution
        flat = outcome.flat
        results.solver_name = self.name
        results.solver_version = self.version()
        results.termination_condition = _CONDITIONS[solution.status]
        results.solution_loader = Loader(model, outcome)
        if outcome.x is not None:
            found = SolutionStatus.feasible if solution.feasible else SolutionStatus.infeasible
            converged = solution.status == Status.CONVERGED
            results.solution_status = SolutionStatus.optimal if converged else found
        if flat is not None and flat.objective is not None:
            if solution.feasible and solution.objective is not None:
                results.incumbent_objective = flat.sense * solution.objective
            if solution.bound is not None:
                results.objective_bound = flat.sense * solution.bound
        results.timing_info.solve_seconds = solution.seconds
        info = results.extra_info
        for name in ("message", "iterations", "algorithm", "subsolver", "workers", "gap"):
            info[name] = getattr(solution, name)
        info.locally_optimal = solution.status == Status.LOCALLY_OPTIMAL
        info.variables = None if flat is None else int((~flat.fixed).sum())
        info.constraints = None if flat is None else len(flat.constraints)
        info.declare("history", ConfigValue()).set_value(solution.history)
        return results

"""The solver behind `pyomo.contrib.solver`'s factory."""

import datetime
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

from pyomo.common.config import Bool, ConfigValue
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.config import PersistentSolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.core.base.block import BlockData
from pyomo.core.staleflag import StaleFlagManager

from pyomo_splt.core import console, values
from pyomo_splt.core.errors import OptionError, SpltError
from pyomo_splt.core.options import DECLARED, Options, parse_option, suggestion
from pyomo_splt.core.solution import Solution, Status
from pyomo_splt.core.version import VERSION
from pyomo_splt.hiding import supersede
from pyomo_splt.plugin.again.memory import Memory
from pyomo_splt.plugin.again.persistent import Persistent
from pyomo_splt.plugin.loader import Loader

if TYPE_CHECKING:
    from pyomo_splt.plugin.design.search import Design
    from pyomo_splt.plugin.outcome import Outcome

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
    model: BlockData,
    options: Options,
    warmstart: bool,
    write: Callable[[str], None],
    memory: Memory,
) -> "Outcome | Design":
    """Search over designs if the model has an `Equilibrium`, and otherwise solve it directly.

    The imports are here because they load numba, which importing the package must not.
    """
    from pyomo_splt.traffic.components.equilibrium import equilibria

    found = equilibria(model)
    if found:
        from pyomo_splt.plugin.design.discrete import solve_design

        return solve_design(model, found, options, write)
    from pyomo_splt.plugin.run import run

    return run(model, options, warmstart, write, memory)


class SpltConfig(PersistentSolverConfig):
    """Pyomo's own settings, with every option of the solver, ``warmstart`` and ``logfile``."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for name, option in DECLARED.items():
            if name not in self:
                domain = partial(parse_option, name)
                doc = option.metadata["doc"]
                self.declare(name, ConfigValue(option.default, domain, description=doc))
        self.declare("warmstart", ConfigValue(False, Bool, "Start from the variables' values"))
        self.declare("logfile", ConfigValue(None, str, "Also write the log to this file"))


class Splt(Persistent):
    """The solver for convex models min Σ f(c·x), with the interface of ``pyomo.contrib.solver``.

    Get it from that package's ``SolverFactory``, under the name ``"splt"``.

    The solver is persistent: a further solve of a model notices every change, and starts from the
    last optimum. Inside ``with solver:``, the cluster that ``workers`` starts stays up between solves.

    Parameters
    ----------
    **keywords
        Defaults for every solve: any keyword of :meth:`solve`.

    Attributes
    ----------
    config : SpltConfig
        Those defaults, which may be changed between solves.

    Examples
    --------
    >>> import pyomo_splt
    >>> from pyomo.contrib.solver.common.factory import SolverFactory
    >>> solver = SolverFactory("splt", rel_gap=1e-6)
    >>> solver.config.rel_gap
    1e-06
    """

    CONFIG = SpltConfig()

    def __init__(self, **keywords: Any) -> None:
        name = {}
        if "name" in keywords:
            name["name"] = keywords.pop("name")
        super().__init__(**name, **self._checked(keywords))

    def available(self) -> Availability:
        """Say that the solver can run, since it needs no other program and no licence.

        Returns
        -------
        Availability
            Always ``FullLicense``.

        Examples
        --------
        >>> import pyomo_splt
        >>> from pyomo.contrib.solver.common.factory import SolverFactory
        >>> bool(SolverFactory("splt").available())
        True
        """
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """Return the package's version.

        Returns
        -------
        tuple of int
            The major, minor and patch numbers.

        Examples
        --------
        >>> import pyomo_splt
        >>> from pyomo.contrib.solver.common.factory import SolverFactory
        >>> SolverFactory("splt").version() >= (0, 5)
        True
        """
        return tuple(int(part) for part in VERSION.split("."))

    def _checked(self, keywords: dict[str, Any]) -> dict[str, Any]:
        """Check keywords for the config, and parse their values. `options` is another name for `solver_options`."""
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

    def solve(self, model: BlockData, **keywords: Any) -> Results:
        """Solve a model, and load the solution into it.

        Parameters
        ----------
        model : ConcreteModel or Block
            The model, with at most one active objective.
        **keywords
            Any option of the solver, such as ``rel_gap``, ``time_limit`` or ``workers``, for this
            call only. The other keywords are:

            ``solver_options`` or ``options``
                A mapping of further options, which override the keywords.
            ``tee``, ``logfile``
                Print the log, or write it to this file.
            ``warmstart``
                Start from the variables' values. The default is False.
            ``load_solutions``
                Load the solution into the model. The default is True.
            ``raise_exception_on_nonoptimal_result``
                Raise unless the solve ends at an optimum. The default is True.

        Returns
        -------
        Results
            Pyomo's results, with ``termination_condition``, ``incumbent_objective``,
            ``objective_bound`` and ``solution_loader``. Their ``extra_info`` has the ``message``,
            ``iterations``, ``algorithm``, ``subsolver``, ``workers``, ``gap`` and ``history``.
            Its ``conflict`` lists the rows and bounds that make a model infeasible, with their weights.

        Raises
        ------
        OptionError
            If an option is unknown, or its value is not allowed.
        ModelError
            If the model is of a kind that the solver cannot solve.
        NoOptimalSolutionError
            If no optimum was found. A feasible point is loaded first, if there is one.
        NoFeasibleSolutionError
            If a solution is to be loaded, and there is none.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_splt
        >>> model = pyo.ConcreteModel()
        >>> model.flow = pyo.Var([1, 2], bounds=(0, None))
        >>> model.demand = pyo.Constraint(expr=model.flow[1] + model.flow[2] == 4)
        >>> model.cost = pyo.Objective(expr=model.flow[1] ** 2 + 3 * model.flow[2] ** 2)
        >>> from pyomo.contrib.solver.common.factory import SolverFactory
        >>> results = SolverFactory("splt").solve(model, rel_gap=1e-9)
        >>> round(float(results.incumbent_objective), 4)
        12.0
        >>> round(results.solution_loader.get_duals()[model.demand], 3)
        6.0
        """
        started = datetime.datetime.now(datetime.UTC)
        began = time.perf_counter()
        config, options = self._settings(keywords)
        self._check_told(model, config.auto_updates)
        options = self._cluster.serving(options)
        outcome, log = _run_with_log(model, options, config, self._memory)
        StaleFlagManager.mark_all_as_stale()
        results = self._results(model, outcome)
        results.solver_config = config
        results.solver_log = log
        results.timing_info.start_timestamp = started
        _load_or_raise(results, outcome, config)
        results.timing_info.wall_time = time.perf_counter() - began
        return results

    def _settings(self, keywords: dict[str, Any]) -> tuple[SpltConfig, Options]:
        """Return Pyomo's config and the engine's options for one call of `solve`."""
        keywords = self._checked(keywords)
        options_of_call = dict(keywords.pop("solver_options", None) or {})
        config = self.config(value=keywords, preserve_implicit=True)
        # Each source overrides those before it, so a call's settings beat those that the solver holds.
        chosen = {name: config[name] for name in DECLARED}
        chosen.update(config.solver_options.items())
        chosen.update({name: given for name, given in keywords.items() if name in DECLARED})
        chosen.update(options_of_call)
        return config, Options.parse(chosen)

    def _results(self, model: BlockData, outcome: "Outcome | Design") -> Results:
        """Put an outcome into Pyomo's terms, with the objective's own sign."""
        solution = outcome.solution
        flat = outcome.flat
        results = Results()
        results.solver_name = self.name
        results.solver_version = self.version()
        results.termination_condition = _CONDITIONS[solution.status]
        results.solution_loader = Loader(model, outcome)
        if outcome.x is not None:
            results.solution_status = _status_of_point(solution)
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
        # A search over designs has no certificate.
        info.declare("conflict", ConfigValue()).set_value(getattr(outcome, "conflict", []))
        return results


def _run_with_log(
    model: BlockData, options: Options, config: SpltConfig, memory: Memory
) -> "tuple[Outcome | Design, str]":
    """Solve, and return the outcome with the log. A failure marks earlier hidden results as outdated."""
    lines: list[str] = []
    with ExitStack() as stack:
        streams = list(config.tee)
        if config.logfile:
            logfile = stack.enter_context(open(config.logfile, "w", encoding="utf-8"))
            streams.append(logfile)

        def write(line: str) -> None:
            lines.append(line + "\n")
            for stream in streams:
                console.show(line, stream)

        try:
            outcome = _run(model, options, config.warmstart, write, memory)
        except SpltError as error:
            supersede(model, f"raised {type(error).__name__}")
            raise
    if outcome.solution.status not in _SOLVED:
        components = outcome.flat.components if outcome.flat else []
        supersede(model, f"ended as {outcome.solution.status}", components)
    return outcome, "".join(lines)


def _status_of_point(solution: Solution) -> SolutionStatus:
    if solution.status == Status.CONVERGED:
        return SolutionStatus.optimal
    if solution.feasible:
        return SolutionStatus.feasible
    return SolutionStatus.infeasible


def _load_or_raise(results: Results, outcome: "Outcome | Design", config: SpltConfig) -> None:
    """Load the solution and raise Pyomo's errors, as far as the config asks for either."""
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

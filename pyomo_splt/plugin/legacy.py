"""The solver behind `pyomo.environ.SolverFactory` and `pyomo solve`.

Pyomo's stock wrapper lets one call's options leak into the next, refuses `warmstart`, `suffixes`,
`logfile` and option strings, raises on an infeasible model and leaves `model.solutions` empty.
So this class has its own `solve`.
"""

import re
import shlex
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from pyomo.common.collections import Bunch
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results
from pyomo.core import Suffix, SymbolMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.label import NumericLabeler
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_splt.core.errors import OptionError
from pyomo_splt.plugin.loader import Loader
from pyomo_splt.plugin.solver import Splt

# Keywords about the files of a solver that is another program. This one writes none.
_NO_EFFECT = ("solnfile", "solver_io", "keepfiles", "file_determinism", "executable", "validate")

OptionsSource = Mapping[str, object] | str | None


class _Entries(NamedTuple):
    """One kind of number in a solution, under the names that Pyomo's results use."""

    kind: str  # "variable" or "constraint".
    label: str  # "Value", "Dual" or "Rc".
    numbers: Mapping[ComponentData, float]


def _split(text: str) -> list[str]:
    """Split text into words as a shell would.

    Backslashes are taken for those of Windows' paths, unless one escapes a blank or a quote.
    """
    words = shlex.shlex(text, posix=True)
    words.whitespace_split = True
    words.commenters = ""
    words.escape = "\\" if re.search(r"\\[\s\"']", text) else ""
    return list(words)


def _parse_options(text: str) -> dict[str, object]:
    """Read options from a string such as "rel_gap=1e-9 workers=2", which may be quoted as a whole."""
    words = _split(text)
    if len(words) == 1 and text.startswith(('"', "'")):
        words = _split(words[0])
    options: dict[str, object] = {}
    for word in words:
        if "=" not in word:
            raise OptionError(f"expected name=value in the options, not {word!r}")
        name, value = word.split("=", 1)
        options[name] = value
    return options


def _as_options(given: OptionsSource) -> dict[str, object]:
    """Return options as a new dictionary, with Pyomo's `timelimit` renamed to `time_limit`."""
    if not given:
        return {}
    options = _parse_options(given) if isinstance(given, str) else dict(given.items())
    limit = options.pop("timelimit", None)
    if limit is not None:
        options["time_limit"] = limit
    return options


class LegacySplt(LegacySolverWrapper, Splt):
    """The solver that ``pyomo.environ.SolverFactory("splt")`` returns.

    Parameters
    ----------
    **keywords
        Defaults for every solve: ``options``, as a mapping or a string, or any option by its name.

    Attributes
    ----------
    options : mapping
        The options that hold for every solve, unless a call gives others.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_splt
    >>> solver = pyo.SolverFactory("splt", options={"rel_gap": 1e-6})
    >>> solver.options["rel_gap"]
    1e-06
    """

    def __init__(self, **keywords: Any) -> None:
        given = keywords.pop("options", None)
        if not given:
            given = keywords.pop("solver_options", None)
        options = _as_options(given)
        super().__init__(**_with_effect(keywords))
        self.set_options(options)
        self._capabilities = Bunch(
            linear=True,
            integer=True,
            quadratic_objective=True,
            quadratic_constraint=True,
            sos1=False,
            sos2=False,
        )

    # Pyomo's wrapper has a `with` statement of its own, which does nothing.
    __enter__ = Splt.__enter__
    __exit__ = Splt.__exit__

    def set_options(self, options: OptionsSource) -> None:
        """Set options for every later solve.

        Parameters
        ----------
        options : mapping or str
            The options by name, or a string such as ``"rel_gap=1e-9 workers=2"``.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_splt
        >>> solver = pyo.SolverFactory("splt")
        >>> solver.set_options({"time_limit": 60})
        >>> solver.options["time_limit"]
        60
        """
        for name, value in _as_options(options).items():
            self.options[name] = value

    def warm_start_capable(self) -> bool:
        """Say that ``solve`` accepts ``warmstart=True``.

        Returns
        -------
        bool
            Always True.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_splt
        >>> pyo.SolverFactory("splt").warm_start_capable()
        True
        """
        return True

    def solve(self, model: BlockData, **keywords: Any) -> SolverResults:
        """Solve a model, and load the solution into it.

        A solve that finds no optimum raises no error, so check the termination condition.

        Parameters
        ----------
        model : ConcreteModel or Block
            The model, with at most one active objective.
        **keywords
            Any option of the solver, such as ``rel_gap``, ``time_limit`` or ``workers``, for this
            call only. The other keywords are:

            ``options``, ``solver_options``, ``options_string``
                Further options, as a mapping or as a string such as ``"rel_gap=1e-9 workers=2"``.
            ``timelimit``
                Pyomo's name for ``time_limit``.
            ``tee``, ``logfile``
                Print the log, or write it to this file.
            ``warmstart``
                Start from the variables' values. The default is False.
            ``suffixes``
                Which of ``"dual"`` and ``"rc"`` to give, beside those that the model imports.
            ``load_solutions``
                If False, keep the solution on the results, for ``model.solutions.load_from``.
            ``report_timing``
                Print how long the solve took.

            Keywords about a solver's files, such as ``keepfiles``, are accepted and have no effect.

        Returns
        -------
        SolverResults
            Pyomo's results, with ``solver.termination_condition``, ``solver.termination_message``,
            ``problem.lower_bound`` and ``problem.upper_bound``. Their ``history`` has a row for
            each iteration. Their ``conflict`` lists the rows and bounds that make a model
            infeasible, with their weights.

        Raises
        ------
        OptionError
            If an option is unknown, or its value is not allowed.
        ModelError
            If the model is of a kind that the solver cannot solve.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_splt
        >>> model = pyo.ConcreteModel()
        >>> model.flow = pyo.Var([1, 2], bounds=(0, None))
        >>> model.demand = pyo.Constraint(expr=model.flow[1] + model.flow[2] == 4)
        >>> model.cost = pyo.Objective(expr=model.flow[1] ** 2 + 3 * model.flow[2] ** 2)
        >>> results = pyo.SolverFactory("splt").solve(model, options={"rel_gap": 1e-9})
        >>> print(results.solver.termination_condition)
        optimal
        >>> round(model.flow[1].value, 3), round(model.flow[2].value, 3)
        (3.0, 1.0)
        """
        keywords = {name: value for name, value in keywords.items() if value is not None}
        keywords = _with_effect(keywords)
        load = keywords.pop("load_solutions", self.config.load_solutions)
        report_timing = keywords.pop("report_timing", False)
        suffixes = keywords.pop("suffixes", ())
        options = _as_options({"timelimit": keywords.pop("timelimit", None)})
        for name in ("options_string", "solver_options", "options"):
            options |= _as_options(keywords.pop(name, None))
        for name in suffixes:
            if name not in ("dual", "rc"):
                raise OptionError(f"the suffixes that splt gives are 'dual' and 'rc', not {name!r}")
        keywords.setdefault("raise_exception_on_nonoptimal_result", False)

        results = Splt.solve(self, model, load_solutions=False, solver_options=options, **keywords)

        legacy, solution = self._legacy_results(model, results)
        loader = results.solution_loader
        if loader.get_number_of_solutions():
            wanted = _wanted_suffixes(model, suffixes) if loader.has_duals() else set()
            if load:
                _load(model, loader, solution, suffixes, wanted)
            else:
                _store(legacy, loader, solution, wanted)
        elif load and hasattr(model, "solutions"):
            model.solutions.clear()
        if report_timing:
            print(f"{results.timing_info.wall_time:10.2f} seconds required for the solve")
        return legacy

    def _legacy_results(self, model: BlockData, results: Results) -> tuple[SolverResults, Solution]:
        """Translate the results as Pyomo's wrapper does, and add what the wrapper leaves out."""
        legacy, solution = self._map_results(model, results)
        info = results.extra_info
        if info.locally_optimal:
            legacy.solver.termination_condition = TerminationCondition.locallyOptimal
            solution.status = SolutionStatus.locallyOptimal
        legacy.problem.name = model.name
        legacy.problem.number_of_variables = info.variables
        legacy.problem.number_of_constraints = info.constraints
        legacy.solver.name = self.name
        legacy.solver.termination_message = info.message or str(legacy.solver.termination_condition)
        legacy.solver.iterations = info.iterations
        legacy.solver.time = results.timing_info.wall_time
        if legacy.solver.status == SolverStatus.error:  # Pyomo keeps `error` for a solver's faults.
            legacy.solver.status = SolverStatus.warning
        if results.incumbent_objective is not None and solution.status == SolutionStatus.error:
            solution.status = SolutionStatus.feasible
        legacy._smap_id = None
        # Set as plain attributes, these stay out of the results that Pyomo prints and stores.
        legacy.__dict__.update(timing_info=results.timing_info.value(), history=info.history)
        legacy.__dict__["conflict"] = info.conflict
        return legacy, solution


def register() -> None:
    """Put 'splt' into both of Pyomo's factories."""
    SolverFactory.register("splt", doc="Scaled piecewise-linear trust regions")(Splt, LegacySplt)


def _with_effect(keywords: dict[str, Any]) -> dict[str, Any]:
    """Drop the keywords that only concern a solver which is another program."""
    return {name: value for name, value in keywords.items() if name not in _NO_EFFECT}


def _wanted_suffixes(model: BlockData, named: Collection[str]) -> set[str]:
    """Return the suffixes that the call names, and those that the model imports."""
    declared = model.component_objects(Suffix, active=True)
    return set(named) | {suffix.local_name for suffix in declared if suffix.import_enabled()}


def _load(
    model: BlockData, loader: Loader, solution: Solution, named: Collection[str], wanted: set[str]
) -> None:
    """Load the solution into the model, and leave in `model.solutions` what `store_to` needs besides."""
    for name in named:
        if model.component(name) is None:
            model.add_component(name, Suffix(direction=Suffix.IMPORT))
    loader.load_solution()
    if not hasattr(model, "solutions"):
        return
    record = ModelSolution()
    record.status = solution.status
    record.gap = solution.gap
    for kind, label, numbers in _suffix_entries(loader, wanted):
        record._entry[kind] = {
            id(component): (component, {label: number}) for component, number in numbers.items()
        }
    model.solutions.clear()
    model.solutions.solutions.append(record)


def _store(legacy: SolverResults, loader: Loader, solution: Solution, wanted: set[str]) -> None:
    """Put the solution on the results, for `model.solutions.load_from`."""
    symbols = SymbolMap(NumericLabeler("x"))
    values = _Entries("variable", "Value", loader.get_vars())
    for kind, label, numbers in [values, *_suffix_entries(loader, wanted)]:
        by_symbol = getattr(solution, kind)
        for component, number in numbers.items():
            entry = by_symbol.setdefault(symbols.getSymbol(component), {})
            entry[label] = number
    legacy.solution.insert(solution)
    legacy._smap = symbols
    legacy._smap_id = id(symbols)
    legacy.__dict__["_hidden_results"] = loader.hidden_results()


def _suffix_entries(loader: Loader, wanted: set[str]) -> list[_Entries]:
    """Return the duals and the reduced costs, as far as they are wanted."""
    entries = []
    if "dual" in wanted:
        entries.append(_Entries("constraint", "Dual", loader.get_duals()))
    if "rc" in wanted:
        entries.append(_Entries("variable", "Rc", loader.get_reduced_costs()))
    return entries

"""The solver behind `pyomo.environ.SolverFactory` and `pyomo solve`.

Pyomo's stock wrapper lets one call's options leak into the next, refuses `warmstart`, `suffixes`,
`logfile` and option strings, raises on an infeasible model and leaves `model.solutions` empty.
So this class has its own `solve`.
"""

import re
import shlex
from collections.abc import Mapping
from typing import Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core import Suffix, SymbolMap
from pyomo.core.base.label import NumericLabeler
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.opt import SolutionStatus, SolverStatus, TerminationCondition

from pyomo_splt.core.errors import OptionError
from pyomo_splt.plugin.solver import Splt

# Keywords about the files of a solver that is another program. This one writes none.
_NO_EFFECT = ("solnfile", "solver_io", "keepfiles", "file_determinism", "executable", "validate")


def _split(text: str) -> list[str]:
    """As a shell would; but unless one escapes a blank or a quote, backslashes are those of Windows' paths."""
    words = shlex.shlex(text, posix=True)
    words.whitespace_split = True
    words.commenters = ""
    words.escape = "\\" if re.search(r"\\[\s\"']", text) else ""
    return list(words)


def _as_options(given: Any) -> dict[str, Any]:
    """Options from a mapping, or from a string such as "rel_gap=1e-9 workers=2"."""
    if not isinstance(given, str):
        options = dict((given or {}).items())
    else:
        words = _split(given)
        words = _split(words[0]) if len(words) == 1 and given[:1] in "\"'" else words
        for word in words:
            if "=" not in word:
                raise OptionError(f"expected name=value in the options, not {word!r}")
        options = dict(word.split("=", 1) for word in words)
    if (limit := options.pop("timelimit", None)) is not None:
        options["time_limit"] = limit
    return options


class LegacySplt(LegacySolverWrapper, Splt):
    def __init__(self, **keywords: Any) -> None:
        options = _as_options(keywords.pop("options", None) or keywords.pop("solver_options", None))
        super().__init__(**{k: v for k, v in keywords.items() if k not in _NO_EFFECT})
        self.set_options(options)

    def set_options(self, options: Any) -> None:
        for name, value in _as_options(options).items():
            self.options[name] = value

    def warm_start_capable(self) -> bool:
        return True

    def solve(self, model: Any, **keywords: Any) -> Any:
        keywords = {k: v for k, v in keywords.items() if k not in _NO_EFFECT and v is not None}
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
        legacy, solution = self._map_results(model, results)
        info = results.extra_info
        loader = results.solution_loader
        if info.locally_optimal:
            legacy.solver.termination_condition = TerminationCondition.locallyOptimal
            solution.status = SolutionStatus.locallyOptimal
        legacy.problem.name, legacy.solver.name = model.name, self.name
        legacy.problem.number_of_variables = info.variables
        legacy.problem.number_of_constraints = info.constraints
        legacy.solver.termination_message = info.message or str(legacy.solver.termination_condition)
        legacy.solver.iterations = info.iterations
        legacy.solver.time = results.timing_info.wall_time
        if legacy.solver.status == SolverStatus.error:  # Pyomo keeps `error` for a solver's faults.
            legacy.solver.status = SolverStatus.warning
        if results.incumbent_objective is not None and solution.status == SolutionStatus.error:
            solution.status = SolutionStatus.feasible
        legacy._smap_id = None
        legacy.__dict__.update(timing_info=results.timing_info.value(), history=info.history)
        if loader.get_number_of_solutions():
            wanted = set(suffixes) | {
                s.local_name for s in model.component_objects(Suffix, True) if s.import_enabled()
            }
            wanted = wanted if loader.has_duals() else set()
            if load:
                _load(model, loader, solution, suffixes, wanted)
            else:
                _store(legacy, loader, solution, wanted)
        elif load and hasattr(model, "solutions"):
            model.solutions.clear()
        if report_timing:
            print(f"{results.timing_info.wall_time:10.2f} seconds required for the solve")
        return legacy


def register() -> None:
    """Put 'splt' into both of Pyomo's factories."""
    SolverFactory.register("splt", doc="Scaled piecewise-linear trust regions")(Splt, LegacySplt)


def _load(model: Any, loader: Any, solution: Any, suffixes: Any, wanted: set[str]) -> None:
    """Load the model, and leave in `model.solutions` what `store_to` cannot read from it."""
    for name in suffixes:
        if model.component(name) is None:
            model.add_component(name, Suffix(direction=Suffix.IMPORT))
    loader.load_solution()
    if hasattr(model, "solutions"):
        record = ModelSolution()
        record.status = solution.status
        record.gap = solution.gap
        for kind, label, values in _suffix_values(loader, wanted):
            record._entry[kind] = {
                id(item): (item, {label: number}) for item, number in values.items()
            }
        model.solutions.clear()
        model.solutions.solutions.append(record)


def _store(legacy: Any, loader: Any, solution: Any, wanted: set[str]) -> None:
    """Put the solution on the results, for `model.solutions.load_from`."""
    symbols = SymbolMap(NumericLabeler("x"))
    for kind, label, values in [
        ("variable", "Value", loader.get_vars()),
        *_suffix_values(loader, wanted),
    ]:
        entries = getattr(solution, kind)
        for item, number in values.items():
            entries.setdefault(symbols.getSymbol(item), {})[label] = number
    legacy.solution.insert(solution)
    legacy._smap = symbols
    legacy._smap_id = id(symbols)
    legacy.__dict__["_solved_flows"] = loader.solved_flows()


def _suffix_values(loader: Any, wanted: set[str]) -> list[tuple[str, str, Mapping[Any, float]]]:
    duals = [("constraint", "Dual", loader.get_duals())] if "dual" in wanted else []
    return duals + ([("variable", "Rc", loader.get_reduced_costs())] if "rc" in wanted else [])

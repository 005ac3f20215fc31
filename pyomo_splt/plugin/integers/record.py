"""The history and the log of a search over integers."""

import math
from collections.abc import Callable

from pyomo_splt.cluster.feed import ending_of
from pyomo_splt.core.budget import Budget, Stop, by_callback, out_of_iterations
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Iteration, Solution, relative
from pyomo_splt.core.version import VERSION
from pyomo_splt.plugin.integers.convex_model import ConvexModel


class Record:
    """Writes a row for each iteration, and asks the callback and the iteration limit whether to go on."""

    def __init__(
        self, sense: float, options: Options, budget: Budget, write: Callable[[str], None]
    ) -> None:
        self.rows: list[Iteration] = []
        self.stop: Stop | None = out_of_iterations() if options.iteration_limit == 0 else None
        self._sense = sense
        self._options = options
        self._budget = budget
        self._write = write

    def begin(self, model: ConvexModel) -> None:
        """Write the model's size, the method and the columns' names."""
        curves = sum(each.count for each in model.curves)
        self._write(
            f"splt {VERSION}: {len(model.p.lower):,} variables, {len(model.integers):,} of them "
            f"integer, {curves:,} curved parts, {len(model.rows):,} convex rows"
        )
        self._write("outer approximation, with HiGHS's branch and bound")
        self._write(f"{'iter':>5} {'objective':>21} {'bound':>21} {'gap':>9} {'seconds':>8}")

    def add(self, objective: float, bound: float) -> None:
        """Append a row, unless told to stop. The figures are a minimisation's, and infinite if unknown."""
        if self.stop or self._budget.interrupted:
            return
        bound = min(bound, objective)
        has_bound = math.isfinite(bound)
        has_gap = has_bound and math.isfinite(objective)
        row = Iteration(
            iteration=len(self.rows),
            seconds=self._budget.elapsed,
            objective=self._sense * objective,
            bound=self._sense * bound if has_bound else None,
            gap=relative(objective - bound, objective) if has_gap else math.inf,
            certified=has_gap,
        )
        self.rows.append(row)
        shown = "-" if row.bound is None else f"{row.bound:.15g}"
        self._write(
            f"{row.iteration:>5} {row.objective:>21.15g} {shown:>21} {row.gap:>9.1e} "
            f"{row.seconds:>8.3f}"
        )
        callback = self._options.callback
        limit = self._options.iteration_limit
        if callback is not None and callback(row):
            self.stop = self.stop or by_callback()
        if limit is not None and len(self.rows) >= limit:
            self.stop = self.stop or out_of_iterations()

    def end(self, solution: Solution) -> None:
        """Give the solution its history, and write how the search ended."""
        solution.history = self.rows
        solution.iterations = len(self.rows)
        solution.seconds = self._budget.elapsed
        line = ending_of(solution)
        line += f" after {solution.iterations} iterations and {solution.seconds:.3f} s"
        if solution.objective is not None:
            line += f", objective {self._sense * solution.objective:.15g}"
        if solution.bound is not None:
            line += f", bound {self._sense * solution.bound:.15g}"
        self._write(line)

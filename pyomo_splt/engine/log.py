"""The iteration log."""

from collections.abc import Callable

from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Iteration, Solution
from pyomo_splt.core.version import VERSION


class Log:
    def __init__(self, write: Callable[[str], None] | None, problem: Problem) -> None:
        self.write = write or (lambda line: None)
        self.problem = problem

    def switch(self, why: str, description: str) -> None:
        self.write(f"{why}, so the solver is now {description}")

    def failure(self, why: str) -> None:
        self.write(f"{why}, so that solver is given up")

    def begin(self, description: str, reason: str, pool: Pool) -> None:
        problem = self.problem
        self.write(
            f"splt {VERSION}: {len(problem.blocks):,} blocks, {problem.size:,} variables, "
            f"{problem.first_row:,} terms, "
            f"{len(problem.coupling):,} coupling rows"
        )
        place = f"{pool.workers} dask workers" if pool.workers else f"{pool.processors} thread(s)"
        self.write(f"{description}, on {place}, since {reason}")
        if pool.dashboard:
            self.write(f"dashboard: {pool.dashboard}/status and {pool.dashboard}/splt")
        self.write(
            f"{'iter':>5} {'objective':>21} {'bound':>21} {'gap':>9} {'sigma':>6} {'alpha':>8} "
            f"{'moves':>7} {'seconds':>8}" + (" violation" if problem.coupling else "")
        )

    def row(self, row: Iteration) -> None:
        if row.iteration > 100 and row.iteration % (10 if row.iteration < 1000 else 100):
            return
        bound = "-" if row.bound is None else f"{row.bound:.15g}"
        gap = ("" if row.certified else "~") + f"{row.gap:.1e}"
        self.write(
            f"{row.iteration:>5} {row.objective:>21.15g} {bound:>21} {gap:>9} {row.sigma:>6.3g} "
            f"{row.alpha:>8.1e} {row.moves:>7} {row.seconds:>8.3f}"
            + (f" {row.violation:>9.1e}" if self.problem.coupling else "")
        )

    def end(self, solution: Solution) -> None:
        why = f" ({solution.message})" if solution.message else ""
        text = f"{solution.status}{why} after {solution.iterations} iterations"
        text += f" and {solution.seconds:.3f} s"
        for name, value in (("objective", solution.objective), ("bound", solution.bound)):
            text += "" if value is None else f", {name} {self.problem.sense * value:.15g}"
        self.write(text + ("" if solution.gap is None else f", gap {solution.gap:.1e}"))

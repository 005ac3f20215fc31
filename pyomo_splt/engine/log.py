"""The iteration log."""

from collections.abc import Callable

from pyomo_splt.cluster.feed import ending_of, write_link
from pyomo_splt.cluster.pool import Pool
from pyomo_splt.core.problem import Problem
from pyomo_splt.core.solution import Iteration, Solution
from pyomo_splt.core.version import VERSION


def discard(line: str) -> None:
    """Take a line of the log where no log is wanted."""


class Log:
    """Formats a solve's heading, its rows and its ending, and passes each line to `write`."""

    def __init__(self, write: Callable[[str], None] | None, problem: Problem) -> None:
        self.write = write or discard
        self.problem = problem

    def begin(self, description: str, reason: str, pool: Pool) -> None:
        """Write the problem's size, the first solver with the reason for it, and the columns' names."""
        problem = self.problem
        self.write(
            f"splt {VERSION}: {len(problem.blocks):,} blocks, {problem.size:,} variables, "
            f"{problem.first_row:,} terms, "
            f"{len(problem.coupling):,} coupling rows"
        )
        place = f"{pool.workers} dask workers" if pool.workers else f"{pool.processors} thread(s)"
        self.write(f"{description}, on {place}, since {reason}")
        write_link(pool.dashboard, self.write)
        heading = (
            f"{'iter':>5} {'objective':>21} {'bound':>21} {'gap':>9} {'sigma':>6} {'alpha':>8} "
            f"{'moves':>7} {'seconds':>8}"
        )
        if problem.coupling:
            heading += " violation"
        self.write(heading)

    def row(self, row: Iteration) -> None:
        """Write an iteration's line. A tilde marks a gap that is only an estimate."""
        if not _is_shown(row.iteration):
            return
        bound = "-" if row.bound is None else f"{row.bound:.15g}"
        gap = f"{row.gap:.1e}" if row.certified else f"~{row.gap:.1e}"
        line = (
            f"{row.iteration:>5} {row.objective:>21.15g} {bound:>21} {gap:>9} {row.sigma:>6.3g} "
            f"{row.alpha:>8.1e} {row.moves:>7} {row.seconds:>8.3f}"
        )
        if self.problem.coupling:
            line += f" {row.violation:>9.1e}"
        self.write(line)

    def end(self, solution: Solution) -> None:
        """Write how the solve ended, with those of its figures that are known."""
        sense = self.problem.sense
        line = ending_of(solution)
        line += f" after {solution.iterations} iterations and {solution.seconds:.3f} s"
        if solution.objective is not None:
            line += f", objective {sense * solution.objective:.15g}"
        if solution.bound is not None:
            line += f", bound {sense * solution.bound:.15g}"
        if solution.gap is not None:
            line += f", gap {solution.gap:.1e}"
        self.write(line)


def _is_shown(iteration: int) -> bool:
    """Show every iteration up to 100, every tenth up to 1,000, and then every hundredth."""
    if iteration <= 100:
        return True
    if iteration < 1000:
        return iteration % 10 == 0
    return iteration % 100 == 0

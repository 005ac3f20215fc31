"""What a search over designs has found so far, with its limits, its log and its checkpoint.

Version 2 of that checkpoint is a NumPy archive. Its header has a digest of the `problem`. `designs`, `least`,
`violation` and `is_exact` have the tried designs, `cut_designs`, `constants` and `slopes` the cuts, and `cut_off` and
`ways_out` the designs that cut a pair off. A search that resumes begins again, and finds those trials done.

Version 1 has the same parts, and a digest of less of the input. `fingerprints.py` has both digests.
"""

import math
from bisect import insort
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyomo_splt.cluster.feed import ending_of
from pyomo_splt.core import archives, progress
from pyomo_splt.core.arrays import Flags, Floats
from pyomo_splt.core.budget import Budget, Stop, by_callback
from pyomo_splt.core.files import reporting_failure
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Iteration, Solution, Status, relative
from pyomo_splt.engine.checkpoint import of_another_problem
from pyomo_splt.traffic.projects.fingerprints import Fingerprint
from pyomo_splt.traffic.projects.rows import DesignRows
from pyomo_splt.traffic.projects.runner import Runner

_LAYOUT = archives.ArchiveLayout(
    "pyomo_splt search",
    2,
    ("problem",),
    (
        "designs",
        "least",
        "violation",
        "is_exact",
        "cut_designs",
        "constants",
        "slopes",
        "cut_off",
        "ways_out",
    ),
)
_VERSION_ONE = _LAYOUT._replace(version=1)
_LOG_EVERY = 1.0  # Seconds, unless the best design changes.


class Tried(NamedTuple):
    violation: float  # Of the rows that are not linear in the design alone.
    least: float  # A lower bound on its objective; infinite if it has no equilibrium.
    is_exact: bool


class Record:
    """The trials and cuts of one search, from which come its best designs and its bound."""

    def __init__(
        self,
        rows: DesignRows,
        names: list[str],
        fingerprint: Callable[[], Fingerprint],
        options: Options,
        write: Callable[[str], None],
        sense: float = 1.0,
        runner: Runner | None = None,
    ) -> None:
        """`names` are those of the choices, and `fingerprint` is called only if there is to be a checkpoint.

        The search is shown on the dashboard of any `runner`'s cluster.
        """
        self._runner = runner
        self.rows = rows
        self.names = names
        self.options = options
        self._bar = progress.Bar("trials")
        self.write = self._bar.above(write)
        self._fingerprint = fingerprint() if options.checkpoint else None
        self.budget = Budget(options.time_limit)
        self._sense = sense
        self.tried: dict[bytes, Tried] = {}
        self._exact: list[tuple[float, float, bytes]] = []  # In order of merit.
        self.cut_at: dict[bytes, None] = {}  # The design of each cut.
        self.constants = np.zeros(0)
        self.slopes = np.zeros((0, len(names)))
        self._cut_off: list[tuple[Flags, Flags]] = []
        self.bound = -math.inf
        self.history = list[Iteration]()
        self._listed: list[Flags] = []  # Every design that the rows allow, if those are few.
        self._places = 1  # How many of the best designs are to be proved.
        self._saved = 0.0
        self._logged = (-math.inf, b"")
        self._count_saved = 0
        if self._fingerprint and options.checkpoint and Path(options.checkpoint).exists():
            self._load(Path(options.checkpoint), self._fingerprint)

    @property
    def count(self) -> int:
        return len(self.tried) + len(self.cut_at)

    def add(self, design: Flags, tried: Tried) -> None:
        self.tried[design.tobytes()] = tried
        if tried.is_exact and tried.least < math.inf and self.rows.hold(design):
            insort(self._exact, (tried.violation, tried.least, design.tobytes()))

    def add_cut(self, design: Flags, constant: float, slopes: Floats) -> None:
        if design.tobytes() not in self.cut_at:
            self.cut_at[design.tobytes()] = None
            self.constants = np.append(self.constants, constant)
            self.slopes = np.vstack([self.slopes, slopes])

    def add_cut_off(self, design: Flags, ways_out: list[int]) -> None:
        self._cut_off.append((design, np.isin(np.arange(len(design)), ways_out)))
        self.rows.require_change(design, ways_out)

    def ranked(self, count: int) -> list[tuple[Flags, Tried]]:
        return [
            (np.frombuffer(key, bool).copy(), self.tried[key]) for *_, key in self._exact[:count]
        ]

    def value(self, place: int = 1) -> float:
        """Return the objective of the design in this place, among those that keep the rows."""
        known = len(self._exact) >= place and not self._exact[place - 1][0]
        return self._exact[place - 1][1] if known else math.inf

    def cutoff(self, places: int) -> float:
        """The value that a design must beat to be among the best so many."""
        value = self.value(places)
        return value - self.options.tolerance(value) if value < math.inf else value

    def count_down(self, designs: list[Flags], places: int = 1) -> None:
        """Have the log say how many of these, which are all that the rows allow, are left to try."""
        self._listed = designs
        self._places = places

    def _left_to_try(self) -> int:
        """The count of listed designs that no trial, cut or row has settled."""
        cutoff = self.cutoff(self._places)
        return sum(
            design.tobytes() not in self.tried
            and self.rows.hold(design)
            and bool((self.constants + self.slopes @ design < cutoff).all())
            for design in self._listed
        )

    def gap(self) -> float:
        best = self.value()
        return relative(best - min(self.bound, best), best) if best < math.inf else math.inf

    def report(self) -> None:
        """Log the state of the search after some trials, and raise a `Stop` if it must end."""
        best = self.value()
        now = self.budget.elapsed
        options = self.options
        bound = self._sense * min(self.bound, best) if self.bound > -math.inf else None
        row = Iteration(self.count, now, self._sense * best, bound, self.gap(), bound is not None)
        self.history.append(row)
        self._bar.show(self.count, f"gap {row.gap:.1e}" if row.gap < math.inf else "")
        leader = self._exact[0][2] if self._exact else b""
        self._publish(row, leader)
        if now > self._logged[0] + _LOG_EVERY or leader != self._logged[1]:
            self._logged = (now, leader)
            shown = "-" if bound is None else f"{bound:.12g}"
            chosen = self._chosen_in(leader)
            if self._listed:
                chosen += f"  ({self._left_to_try():,} of {len(self._listed):,} sets left to try)"
            self.write(
                f"{self.count:>7} {row.objective:>18.12g} {shown:>18} {row.gap:>8.1e} {now:>8.2f}  {chosen}"
            )
        if now >= self._saved + options.checkpoint_interval:
            self.save()
        if options.callback and options.callback(row):
            raise by_callback()
        self.budget.check()
        if options.iteration_limit is not None and self.count >= options.iteration_limit:
            raise Stop(Status.ITERATION_LIMIT, "the limit on trials was reached")

    def _chosen_in(self, design: bytes) -> str:
        """List the names of a design's choices."""
        return ", ".join(name for name, flag in zip(self.names, design, strict=False) if flag)

    def _publish(self, row: Iteration, leader: bytes) -> None:
        """Show a row of the history on the dashboard, with the best design so far."""
        if self._runner is None:
            return
        self._runner.feed.add(row)
        self._runner.show_count(self.count)
        if leader:
            self._runner.feed.describe({"Best design": self._chosen_in(leader) or "nothing chosen"})

    def publish_end(self, solution: Solution, best: Flags | None) -> None:
        """Show the search's result on the dashboard, with its design if it has one."""
        if self._runner is None:
            return
        self._runner.show_count(solution.iterations)
        if best is not None:
            chosen = self._chosen_in(best.tobytes())
            self._runner.feed.describe({"Best design": chosen or "nothing chosen"})
        self._runner.feed.end_with(solution, self._sense)

    def run(self, search: Callable[[], Stop], what: str) -> Solution:
        """Call `search`, whose method is named `what`, and return how it ended as a solution."""
        self.write(f"{what} over {len(self.names):,} choices")
        self.write(f"{'trials':>7} {'best':>18} {'bound':>18} {'gap':>8} {'seconds':>8}  design")
        try:
            with self._bar:
                stop = self.budget.run(search)
        finally:
            self.save()
        best = self.value()
        solution = stop.as_solution()
        solution.algorithm = what
        solution.subsolver = "network"
        solution.history = self.history
        solution.iterations = self.count
        solution.seconds = self.budget.elapsed
        solution.feasible = best < math.inf
        solution.objective = self._exact[0][1] if self._exact else None
        if self.bound > -math.inf and stop.status != Status.INFEASIBLE:
            solution.bound = min(self.bound, best)
            solution.gap = self.gap() if solution.feasible else None
        self.write(
            f"{ending_of(solution)} after {self.count:,} trials and {solution.seconds:.2f} s"
        )
        return solution

    def save(self) -> None:
        """Write the checkpoint, if one is wanted and there are new trials."""
        if not (self._fingerprint and self.options.checkpoint) or self.count == self._count_saved:
            return

        def flags(designs: Iterable[bytes | Flags]) -> Flags:
            return np.array(
                [np.frombuffer(bytes(design), bool) for design in designs], bool
            ).reshape(-1, len(self.names))

        violation, least, is_exact = np.array(list(self.tried.values()), float).reshape(-1, 3).T
        arrays = (
            flags(self.tried),
            least,
            violation,
            is_exact > 0,
            flags(self.cut_at),
            self.constants,
            self.slopes,
            *(flags(entry[i] for entry in self._cut_off) for i in (0, 1)),
        )
        parts = dict(zip(_LAYOUT.arrays, arrays, strict=True), problem=self._fingerprint.digest)
        with reporting_failure(self.options.checkpoint):
            archives.save(self.options.checkpoint, _LAYOUT, parts)
        self._saved = self.budget.elapsed
        self._count_saved = self.count

    def _load(self, path: Path, fingerprint: Fingerprint) -> None:
        """Take in the trials and cuts of a checkpoint, or raise if it is of another search."""
        header, arrays = archives.load(path, _LAYOUT, _VERSION_ONE)
        if header["version"] == _VERSION_ONE.version:
            arrays = self._migrated(path, header["problem"], arrays, fingerprint)
        elif header["problem"] != fingerprint.digest:
            raise of_another_problem(path)
        for design, *figures in zip(
            arrays["designs"], *(arrays[name].tolist() for name in Tried._fields), strict=True
        ):
            self.add(design, Tried(*figures))
        self.cut_at = dict.fromkeys(design.tobytes() for design in arrays["cut_designs"])
        self.constants = arrays["constants"]
        self.slopes = arrays["slopes"]
        for design, ways_out in zip(arrays["cut_off"], arrays["ways_out"], strict=True):
            self.add_cut_off(design, np.flatnonzero(ways_out).tolist())
        self._count_saved = self.count
        self.write(f"resuming from {path}, with {self.count:,} trials done")

    def _migrated(
        self, path: Path, digest: str, arrays: dict[str, Floats], fingerprint: Fingerprint
    ) -> dict[str, Floats]:
        """The arrays of a version 1 file, less the findings that a trial would not now repeat."""
        known = fingerprint.version_one()
        if known is None or known.digest != digest:
            raise of_another_problem(path)
        self.write(
            f"{path} has format version 1, which cannot show every change to the inputs; "
            "delete it if they have changed"
        )
        holds = np.array([known.trial_holds(design) for design in arrays["designs"]], bool)
        if not holds.all():
            self.write(
                f"{np.count_nonzero(~holds):,} of its trials judged their designs by another rule, and do not count"
            )
        of_trials = ("designs", *Tried._fields)
        bounds = slice(None) if known.bounds_hold else slice(0)
        return {
            name: array[holds] if name in of_trials else array[bounds]
            for name, array in arrays.items()
        }

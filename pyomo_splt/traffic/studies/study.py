"""`Study`: every period under every scenario, in one call."""

from collections.abc import Callable, Mapping
from typing import Any

from pyomo_splt.core import values
from pyomo_splt.core.errors import OptionError, SpltError, warn
from pyomo_splt.core.files import PathLike
from pyomo_splt.core.options import Options
from pyomo_splt.traffic.analysis.checking import Check
from pyomo_splt.traffic.assignment import write_warnings, writer
from pyomo_splt.traffic.studies import checking, running, writing
from pyomo_splt.traffic.studies.definitions import Period, Scenario, check_rows, checked
from pyomo_splt.traffic.studies.plan import RunPlan
from pyomo_splt.traffic.studies.results import StudyResults

_PATIENCE = 900.0  # Seconds without a worker. A batch system's queue may take many minutes to give the first.


def _named(given: Any, kind: type, what: str) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not given:
        raise OptionError(f"{what} must map one or more names to {what}, not {given!r}")
    seen: dict[str, str] = {}
    for name in map(str, given):
        if not name or name.casefold() in seen:  # Each gets a folder, and some systems ignore case.
            raise OptionError(
                f"the {what} need names that differ in more than case, and {name!r} does not"
            )
        seen[name.casefold()] = name
    found = {}
    for name, definition in given.items():
        try:
            found[str(name)] = definition if isinstance(definition, kind) else kind(definition)
        except OptionError as error:
            raise OptionError(f"{what}[{name!r}]: {error}") from None
    return found


class Study:
    """An assignment for each of the `periods` under each of the `scenarios`, of which the first is the base.

    A scenario is None, a table of changes, a list of them, or a Scenario. The base's day is compared with the
    `counts`. `outputs` holds keywords of `Result.write`, for every run. Other keywords are those of `assign`. A demand
    model with `base="base"` pivots on the base's run for the same period.
    """

    def __init__(
        self,
        network: Any,
        periods: Mapping[Any, Any],
        scenarios: Mapping[Any, Any] | None = None,
        *,
        gap: float = 1e-8,
        counts: Any = None,
        outputs: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        check_rows(counts, "counts")
        self._network = network
        self._counts = counts
        self._periods = _named(periods, Period, "periods")
        self._scenarios = _named(
            {"base": None} if scenarios is None else scenarios, Scenario, "scenarios"
        )
        self._settings = checked(
            settings | {"gap": gap, "outputs": {} if outputs is None else outputs},
            "periods",
            "scenarios",
            "counts",
        )

    def _plan(self) -> RunPlan:
        return RunPlan(self._network, self._periods, self._scenarios, self._settings, self._counts)

    def check(self) -> Check:
        """Read every input and lay out every run, without solving. Every fault is reported, and none is raised."""
        try:
            return checking.examine(self._plan())
        except (SpltError, OSError) as error:
            return Check(error=str(error))

    def run(
        self,
        folder: PathLike,
        *,
        workers: int = 0,
        threads: int = 1,
        scheduler: Any = None,
        dashboard_address: str | None = None,
        cluster_timeout: float | None = None,
        tee: bool | Callable[[str], None] = False,
        progress: bool = True,
    ) -> StudyResults:
        """Solve the runs that the folder lacks, or whose inputs have changed, and write the study's files.

        Runs go side by side on `threads`, on local `workers` or on a `scheduler`'s. `cluster_timeout` is how long
        that one may have no workers, by default 900 s. A run that fails leaves the others, and is named in the log
        and in the results' `failed`. `progress` shows a bar on a terminal.
        """
        options = Options.parse(
            {"workers": workers, "threads": threads, "scheduler": scheduler}
            | {"dashboard_address": dashboard_address, "cluster_timeout": cluster_timeout}
        )
        place = values.path(folder, "folder").absolute()
        has_bar = values.switch(progress, "progress")
        log = writer(tee)
        plan = self._plan()
        results = StudyResults(plan, place)
        if faults := plan.name_faults():
            raise OptionError("; ".join(faults))
        checking.check_day_counts(plan)
        shown = running.ProgressBar(log if tee else _log_warnings, has_bar, len(results._keys))
        waiting = running.keep_finished(results, shown)
        writing.prepare(results)
        try:
            if waiting:
                patience = options.cluster_timeout if cluster_timeout else _PATIENCE
                running.carry_out(results, waiting, options, patience, shown)
        finally:
            notes = writing.write(results, shown.tell)
            of_runs = (note for key in results.solved for note in results._summaries[key]["notes"])
            if tee:
                write_warnings(shown.tell, dict.fromkeys([*of_runs, *notes]))
            shown.clear()
        return results


def _log_warnings(line: str) -> None:
    if line.startswith("warning: "):
        warn(line.removeprefix("warning: "))

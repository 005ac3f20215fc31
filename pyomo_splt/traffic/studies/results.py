"""What a study found. The runs stay in their folders, and are opened on request."""

from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from pyomo_splt.core.arrays import Floats
from pyomo_splt.core.errors import InputError, OptionError
from pyomo_splt.traffic.comparison import Comparison, compare
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.outputs import page, stored
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.studies import daily, records
from pyomo_splt.traffic.studies.daily import Daily
from pyomo_splt.traffic.studies.day_links import spread
from pyomo_splt.traffic.studies.leftovers import LastReport
from pyomo_splt.traffic.studies.names import folder_in
from pyomo_splt.traffic.studies.plan import RunPlan
from pyomo_splt.traffic.studies.runs import Key, label


@dataclass(frozen=True, eq=False)
class StudyComparison:
    """`periods` has a comparison for each period, and `before` and `after` the two days.

    `flow_change` is in vehicles a day, and follows `links`: those of the day before, and then those that were added.
    """

    periods: dict[str, Comparison]
    before: Daily
    after: Daily
    links: list[tuple[Id, Id]]
    flow_change: Floats

    def __getitem__(self, period: str) -> Comparison:
        return self.periods[str(period)]

    @property
    def users_benefit(self) -> float | None:
        """The sum over the periods, or None if one's is unknown."""
        parts = [comparison.users_benefit for comparison in self.periods.values()]
        return None if None in parts else float(sum(filter(None, parts)))

    def __str__(self) -> str:
        lines = [f"{'':<16}{'time before':>16}{'time after':>16}{'users_benefit':>16}"]
        rows = {
            name: (comparison.before, comparison.after, comparison.users_benefit)
            for name, comparison in self.periods.items()
        }
        for name, (old, new, benefit) in (
            *rows.items(),
            ("day", (self.before.totals, self.after.totals, self.users_benefit)),
        ):
            cells = (
                page.number(figure, ",.1f")
                for figure in (old["total_time"], new["total_time"], benefit)
            )
            lines.append(f"{name:<16}" + "".join(f"{cell:>16}" for cell in cells))
        for name, comparison in self.periods.items():
            stopped = (
                side["status"]
                for side in (comparison.before, comparison.after)
                if side["status"] != "converged"
            )
            lines += [
                f"warning: {name}: {note}"
                for note in (*comparison.notes, *(f"a run ended {end}" for end in stopped))
            ]
        return "\n".join(lines)


class StudyResults:
    """`results[scenario, period]` opens that run as a Result.

    `solved` lists the runs that were solved this time, and `failed` says why each failed run did. `ok` is whether
    every run converged.
    """

    def __init__(self, plan: RunPlan, folder: Path) -> None:
        self._plan = plan
        self.folder = folder
        self.scenarios = plan.scenarios
        self.periods = plan.periods
        self.solved: list[Key] = []
        self.failed: dict[Key, str] = {}
        self._summaries: dict[Key, dict[str, Any]] = {}
        self._last_report = LastReport.read(folder)

    @property
    def _keys(self) -> list[Key]:
        return [(scenario, period) for scenario in self.scenarios for period in self.periods]

    @property
    def ok(self) -> bool:
        return all(self._status(key) == "converged" for key in self._keys)

    def _status(self, key: Key) -> str:
        return (
            "failed"
            if key in self.failed
            else str(self._summaries.get(key, {}).get("status", "not_run"))
        )

    def _folder(self, key: Key) -> Path:
        return self.folder / folder_in(self.folder, *key)

    def _record(self, key: Key) -> records.RunRecord:
        if key in self.failed:
            raise InputError(f"scenario {key[0]}, period {key[1]} failed: {self.failed[key]}")
        return records.load(self._folder(key), partial(self._plan.digest_of, key))

    def __getitem__(self, key: tuple[Any, Any]) -> Result:
        if not (isinstance(key, tuple) and len(key) == 2 and None not in key):
            raise OptionError(f"a run is named by a scenario and a period, not by {key!r}")
        key = self._plan.find(*key)
        record = self._record(key)
        return records.as_result(record, stored.load(self._folder(key)), self._instance(key))

    def _instance(self, key: Key) -> Instance:
        run = self._plan.runs[key]
        base = (self._plan.base, key[1])
        if run.pivots_on_base:
            self._record(base)
        return run.instance(self._plan.inputs, self._folder(base) / stored.FILE)

    def daily(self, scenario: Any) -> Daily:
        """The scenario's flows and totals over all periods."""
        keys = [self._plan.find(scenario, period) for period in self.periods]
        found = [self._record(key) for key in keys]
        network_of = cache(self._plan.network_of)
        networks = [network_of(self._plan.runs[key].roads) for key in keys]
        return daily.add_up(dict(zip(self.periods, zip(networks, found, strict=True), strict=True)))

    def compare(self, before: Any, after: Any, by: str | None = None) -> StudyComparison:
        """Two scenarios, by period and by day. Each period's travel is also totalled `by` a link column."""
        old = self.daily(before)
        new = self.daily(after)
        periods = {}
        for period in self.periods:
            keys = [self._plan.find(scenario, period) for scenario in (before, after)]
            found = compare(self._folder(keys[0]), self._folder(keys[1]), by)
            periods[period] = replace(found, _names=[label(key) for key in keys])
        links = replace(old._list)
        place = links.join(new._list)
        count = len(links.keys)
        change = spread(new.flow, place, count)
        change[: len(old.flow)] -= old.flow
        return StudyComparison(periods, old, new, list(links.drawn.ends), change)

    def __str__(self) -> str:
        width = max(len(label(key)) for key in self._keys) + 2
        lines = [f"{'run':<{width}}{'status':<16}{'gap':>10}{'total time':>18}"]
        for key in self._keys:
            summary = self._summaries.get(key)
            rest = (
                f"{page.gap(summary['relative_gap']):>10}{summary['total_time']:>18,.1f}"
                if summary
                else self.failed.get(key, "")
            )
            lines.append(f"{label(key):<{width}}{page.status(self._status(key)):<16}{rest}")
        return "\n".join(lines)

"""The state of each run of a study in one folder: solved, kept, failed or still to do."""

from functools import cache, partial
from pathlib import Path
from typing import Any

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.outputs import stored
from pyomo_splt.traffic.studies import daily, records
from pyomo_splt.traffic.studies.leftovers import LastReport
from pyomo_splt.traffic.studies.names import folder_in
from pyomo_splt.traffic.studies.plan import RunPlan
from pyomo_splt.traffic.studies.runs import Key


class Ledger:
    """What is known of a plan's runs. `running.py` fills it in, and the report and results read it."""

    def __init__(self, plan: RunPlan, folder: Path) -> None:
        self.plan = plan
        self.folder = folder
        self.keys = [(scenario, period) for scenario in plan.scenarios for period in plan.periods]
        self.solved: list[Key] = []  # The runs that were solved this time.
        self.failed: dict[Key, str] = {}  # With the reasons.
        self.summaries: dict[Key, dict[str, Any]] = {}  # Of the runs that were solved or kept.
        self.last_report = LastReport.read(folder)

    @property
    def ok(self) -> bool:
        """Whether every run converged."""
        return all(self.status(key) == "converged" for key in self.keys)

    @property
    def done_count(self) -> int:
        """The number of runs that were solved, were kept or have failed."""
        return len(self.summaries) + len(self.failed)

    def status(self, key: Key) -> str:
        """Return the status of a run's solve, or else "failed" or "not_run"."""
        if key in self.failed:
            return "failed"
        return str(self.summaries.get(key, {}).get("status", "not_run"))

    def base_of(self, key: Key) -> Key:
        """Return the base scenario's run for the same period."""
        _, period = key
        return self.plan.base, period

    def folder_of(self, key: Key) -> Path:
        """Return the folder that holds a run's files."""
        return self.folder / folder_in(self.folder, *key)

    def record(self, key: Key) -> records.RunRecord:
        """Read a run's record. Raise if the run failed, or was made from other inputs."""
        if key in self.failed:
            scenario, period = key
            raise InputError(f"scenario {scenario}, period {period} failed: {self.failed[key]}")
        return records.load(self.folder_of(key), partial(self.plan.digest_of, key))

    def instance(self, key: Key) -> Instance:
        """Build the instance that a run solves."""
        run = self.plan.runs[key]
        base = self.base_of(key)
        if run.pivots_on_base:
            self.record(base)  # This raises unless the base's files are up to date.
        return run.instance(self.plan.inputs, self.folder_of(base) / stored.FILE)

    def day(self, scenario: object) -> daily.Daily:
        """Add up a scenario's runs over the periods."""
        keys = {period: self.plan.find(scenario, period) for period in self.plan.periods}
        found = {period: self.record(key) for period, key in keys.items()}
        network_of = cache(self.plan.network_of)
        periods = {
            period: (network_of(self.plan.runs[key].roads), found[period])
            for period, key in keys.items()
        }
        return daily.add_up(periods)

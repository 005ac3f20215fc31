"""The state of each run of a study in one folder: solved, kept, failed or still to do."""

from functools import partial
from pathlib import Path
from typing import Any

from pyomo_splt.core.errors import InputError
from pyomo_splt.traffic.data.network import Network
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.outputs import stored
from pyomo_splt.traffic.result import Result
from pyomo_splt.traffic.studies import daily, records, sketches
from pyomo_splt.traffic.studies.leftovers import LastReport
from pyomo_splt.traffic.studies.names import folder_in
from pyomo_splt.traffic.studies.outline import Key, Outline
from pyomo_splt.traffic.studies.plan import RunPlan
from pyomo_splt.traffic.studies.records import FinishedRun
from pyomo_splt.traffic.studies.stored_run import StoredRun


class Ledger:
    """What is known of a study's runs from its folder alone. The report and the results read it."""

    def __init__(self, outline: Outline, folder: Path) -> None:
        self.outline = outline
        self.folder = folder
        self.keys = outline.keys
        self.solved: list[Key] = []  # The runs that were solved this time.
        self.failed: dict[Key, str] = {}  # With the reasons.
        self.summaries: dict[Key, dict[str, Any]] = {}  # Of the runs that were solved or kept.
        self.conclusions: list[str] = []  # Those of study.json.
        self._digests: dict[Key, str] = {}  # Of those runs.

    @property
    def ok(self) -> bool:
        """Whether every run converged."""
        return all(self.status(key) == "converged" for key in self.keys)

    @property
    def done_count(self) -> int:
        """The number of runs that were solved, were kept or have failed."""
        return len(self.summaries) + len(self.failed)

    def enter(self, key: Key, digest: str, summary: dict[str, Any]) -> None:
        """Note that a run's folder holds the run with this digest."""
        self._digests[key] = digest
        self.summaries[key] = summary

    def status(self, key: Key) -> str:
        """Return the status of a run's solve, or else "failed" or "not_run"."""
        if key in self.failed:
            return "failed"
        return str(self.summaries.get(key, {}).get("status", "not_run"))

    def has_day(self, scenario: str) -> bool:
        """Whether all of a scenario's runs are finished."""
        return all(key in self.summaries for key in self.outline.keys_of(scenario))

    def folder_of(self, key: Key) -> Path:
        """Return the folder that holds a run's files."""
        return self.folder / folder_in(self.folder, *key)

    def finished(self, key: Key) -> FinishedRun:
        """Return a run's folder and digest. Raise if the run failed, or was never carried out."""
        scenario, period = key
        if key in self.failed:
            raise InputError(f"scenario {scenario}, period {period} failed: {self.failed[key]}")
        if key not in self._digests:
            raise InputError(
                f"scenario {scenario}, period {period} was not run; run the study again"
            )
        return FinishedRun(self.folder_of(key), self._digests[key])

    def stored_run(self, key: Key) -> StoredRun:
        """Open a finished run, with what its folder holds."""
        return StoredRun(self.finished(key))

    def network(self, key: Key) -> Network:
        """Return a finished run's network, as far as it is known."""
        return sketches.network_of(self.finished(key))

    def day(self, scenario: str) -> daily.Daily:
        """Add up a scenario's runs over the periods."""
        parts = {}
        for period, weight in self.outline.weights.items():
            run = self.finished((scenario, period))
            parts[period] = daily.PartOfDay(run, self.network((scenario, period)), weight)
        return daily.add_up(parts)


class PlannedLedger(Ledger):
    """The ledger of a study whose inputs are at hand. `running.py` fills it in."""

    def __init__(self, plan: RunPlan, folder: Path) -> None:
        super().__init__(plan.outline, folder)
        self.plan = plan
        self.last_report = LastReport.read(folder)

    def stored_record(self, key: Key) -> records.RunRecord:
        """Read the record in a run's folder. Raise unless it was made from the run's inputs."""
        return records.load(self.folder_of(key), partial(self.plan.digest_of, key))

    def network(self, key: Key) -> Network:
        return self.plan.network_of(self.plan.runs[key].roads)

    def result(self, key: Key) -> Result:
        """Open a finished run, with all that can be found from its inputs."""
        run = self.finished(key)
        return records.as_result(run.record(), stored.load(run.folder), self.instance(key))

    def instance(self, key: Key) -> Instance:
        """Build the instance that a run solves."""
        run = self.plan.runs[key]
        if not run.pivots_on_base:
            return run.instance(self.plan.inputs, None)
        reference = self.finished(self.outline.reference_of(key))
        reference.record()  # This raises unless the reference's files are up to date.
        return run.instance(self.plan.inputs, reference.state)

"""Carrying out the runs that a study's folder lacks, and beside them the jobs of its report."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pyomo_splt.cluster.feed import Count, write_link
from pyomo_splt.core.errors import InputError, SpltError
from pyomo_splt.core.files import reporting_failure
from pyomo_splt.core.progress import Bar
from pyomo_splt.traffic.outputs import page, stored
from pyomo_splt.traffic.studies import leftovers, records, runs
from pyomo_splt.traffic.studies.jobs import Done, Job
from pyomo_splt.traffic.studies.ledger import PlannedLedger
from pyomo_splt.traffic.studies.outline import Key, label
from pyomo_splt.traffic.studies.placing import Ended, Site
from pyomo_splt.traffic.studies.plan import pivots_on
from pyomo_splt.traffic.studies.writing import Report

# A run that took fewer seconds is solved afresh about as quickly as its flows are read back.
_WORTH_A_WARM_START = 1.0


class Dispatcher:
    """Finds which of a ledger's runs are still to do, has them carried out, and enters the outcomes.

    `tell` takes the lines of the log, and `bar` counts the runs that are done.
    """

    def __init__(
        self,
        ledger: PlannedLedger,
        report: Report,
        site: Site,
        tell: Callable[[str], None],
        bar: Bar,
    ) -> None:
        self._ledger = ledger
        self._plan = ledger.plan
        self._outline = ledger.outline
        self._report = report
        self._site = site
        self._tell = tell
        self._bar = bar
        self._waiting: list[Key] = []
        self._under_way: dict[Job, Key] = {}

    def keep_finished(self) -> None:
        """Enter the runs that the folder already has, and those whose inputs have a fault."""
        ledger = self._ledger
        for key, faults in self._plan.faults.items():
            self._fail(key, "; ".join(faults))
        for key in self._plan.runs:
            leftovers.remove_scratch(ledger.folder_of(key))
            try:
                record = ledger.stored_record(key)
                records.check_files(ledger.folder_of(key), record, record.files)
                self._check_version_1(key, record)
            except InputError:
                self._waiting.append(key)
            else:
                ledger.enter(key, record.header["digest"], record.summary)
                self._tell(f"{label(key)}: kept, as its inputs are unchanged")
            self._bar.show(ledger.done_count)

    def _check_version_1(self, key: Key, record: records.RunRecord) -> None:
        """Raise if a run of the first format rests on changes or tolls that are now read otherwise."""
        roads = self._plan.runs[key].roads
        if record.header["version"] > 1:
            return
        if not (roads.changes or self._plan.network_of(roads).data.tolls):
            return
        from pyomo_splt.traffic.studies import rechecking  # It loads numba.

        state = stored.load(self._ledger.folder_of(key))
        if not rechecking.still_holds(record, state, self._ledger.instance(key)):
            raise InputError(f"{label(key)} was solved on another network")

    def carry_out_rest(self) -> None:
        """Solve the waiting runs, and give the report's jobs to any worker that has no run."""
        try:
            if self._waiting:
                self._carry_out_waiting()
        finally:
            self._show_progress()
        self._site.feed.end(self._ending())

    def _carry_out_waiting(self) -> None:
        site = self._site
        executor = site.executor
        write_link(executor.dashboard, self._tell)
        if executor.is_remote and not executor.workers:
            patience = f"{site.patience:g} s"
            self._tell(f"the cluster has no workers yet; the runs wait up to {patience} for one")
        self._submit_ready_jobs()
        while self._waiting or site.is_busy:
            self._show_progress()
            if site.is_busy and (ended := site.collect()):
                self._take_in(ended)
            self._submit_ready_jobs()

    def _show_progress(self) -> None:
        """Count the runs, on the terminal's bar and on the dashboard."""
        ledger = self._ledger
        self._bar.show(ledger.done_count)
        done = len(ledger.summaries)
        count = Count("runs", done, len(self._under_way), len(ledger.failed), len(ledger.keys))
        self._site.feed.count(count)
        failures = [f"{label(key)}: {why}" for key, why in ledger.failed.items()]
        early = [f"{label(key)}: {ledger.status(key)}" for key in self._stopped_early()]
        self._site.feed.describe({"Failed": "\n".join(failures), "Stopped early": "\n".join(early)})

    def _stopped_early(self) -> list[Key]:
        """List the runs that have a result, but did not converge."""
        summaries = self._ledger.summaries
        return [key for key, summary in summaries.items() if summary["status"] != "converged"]

    def _ending(self) -> str:
        """Say how the study has ended, for the dashboard."""
        ledger = self._ledger
        if ledger.ok:
            return "every run converged"
        converged_count = len(ledger.summaries) - len(self._stopped_early())
        return f"only {converged_count:,} of {len(ledger.keys):,} runs converged"

    def _submit_ready_jobs(self) -> None:
        """Give each free thread a run, or else one of the report's jobs."""
        site = self._site
        executor = site.executor
        ready = self._ready_runs()
        while ready and executor.has_room:
            key = ready.pop(0)
            self._waiting.remove(key)
            job = self._job(key)
            self._under_way[job] = key
            site.submit(job)
        while site.is_shared and executor.has_room and (other := self._report.next_job()):
            site.submit(other)
        executor.hold_back(len(ready))
        executor.keep_only(name for key in self._waiting for name in self._plan.runs[key].needs)

    def _ready_runs(self) -> list[Key]:
        """List the waiting runs that can start. One that pivots waits for its reference, and fails with it."""
        ledger = self._ledger
        ready = []
        for key in list(self._waiting):
            reference = self._outline.reference_of(key)
            if not self._plan.runs[key].pivots_on_base or reference in ledger.summaries:
                ready.append(key)
            elif reference in ledger.failed:
                self._waiting.remove(key)
                self._fail(key, f"{pivots_on(self._outline, key)}, which failed")
        return ready

    def _job(self, key: Key) -> Job:
        """Make a run's job. It starts from its reference's flows if those are at hand and worth reading."""
        run = self._plan.runs[key]
        reference = self._outline.reference_of(key)
        summary = self._ledger.summaries.get(reference, {})
        has_converged = summary.get("status") == "converged"
        warm = has_converged and summary["solve_seconds"] > _WORTH_A_WARM_START
        if run.pivots_on_base:
            run = replace(run, notes=_notes_on_pivot(summary))
        threads = self._site.options.threads
        if self._site.executor.is_remote and threads != 1:
            run = replace(run, keywords={"threads": threads} | run.keywords)
        finished = self._ledger.finished(reference) if warm or run.pivots_on_base else None
        return Job(label(key), runs.carry_out, (run, warm), tuple(run.needs), finished)

    def _take_in(self, ended: Ended) -> None:
        """Enter a job that has ended. A run whose worker could not see the folder waits again."""
        key = self._under_way.pop(ended.job, None)
        if key is None:
            if ended.done:
                self._report.take_in(ended.job, ended.done)
        elif ended.error is not None:
            self._fail(key, f"{type(ended.error).__name__}: {ended.error}")
        elif ended.done is None:
            self._waiting.insert(0, key)
        elif ended.done.reply is not None:
            self._fail(key, ended.done.reply)
        else:
            self._keep(key, ended.done)

    def _keep(self, key: Key, done: Done) -> None:
        """Move a solved run into its folder, and enter it."""
        ledger = self._ledger
        folder = ledger.folder_of(key)
        try:
            runs.keep(done.bench, folder)
        except SpltError as error:
            self._fail(key, str(error))
            return
        scenario, _ = key
        with reporting_failure(ledger.folder):
            # A day's sums must not stand beside a run that they were not made from.
            leftovers.remove_files(ledger.folder, ledger.last_report.day_files.get(scenario, []))
        ledger.enter(key, self._plan.runs[key].digest, records.read_summary(folder))
        ledger.solved.append(key)
        self._tell(_line_for(key, ledger.summaries[key]))

    def _fail(self, key: Key, why: str) -> None:
        self._ledger.failed[key] = why
        self._tell(f"warning: {label(key)} failed: {why}")


def _notes_on_pivot(reference: dict[str, Any]) -> list[str]:
    """Say what makes the run with this summary a doubtful one to pivot on."""
    notes = []
    if reference["status"] != "converged":
        notes.append(
            f"its demand model pivots on a base that stopped early ({reference['status']})"
        )
    if "demand_residual" in reference:
        notes.append(
            "its demand model pivots on a run whose own model has changed its trips, "
            "and takes the listed trips to hold at that run's costs"
        )
    return notes


def _line_for(key: Key, summary: dict[str, Any]) -> str:
    """Return the log's line for a run that was solved."""
    line = (
        f"{label(key)}: {page.status(summary['status'])}, gap {page.gap(summary['relative_gap'])}, "
        f"{summary['iterations']} iterations, {summary['solve_seconds']:.1f} s"
    )
    return line if summary["status"] == "converged" else f"warning: {line}"

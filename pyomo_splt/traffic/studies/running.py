"""Carrying out the runs that a study's folder lacks, the base's first."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pyomo_splt.cluster.executor import Executor, Outcome, Task, Workload
from pyomo_splt.core.errors import InputError, SpltError
from pyomo_splt.core.files import reporting_failure
from pyomo_splt.core.options import Options
from pyomo_splt.core.progress import Bar
from pyomo_splt.traffic.outputs import page, stored
from pyomo_splt.traffic.studies import leftovers, records, runs
from pyomo_splt.traffic.studies.ledger import Ledger
from pyomo_splt.traffic.studies.runs import Key, RunReply, label

# A base that took fewer seconds is solved afresh about as quickly as its flows are read back.
_WORTH_A_WARM_START = 1.0


class Dispatcher:
    """Finds which of a ledger's runs are still to do, has them carried out, and enters the outcomes.

    `tell` takes the lines of the log, and `bar` counts the runs that are done.
    """

    def __init__(
        self, ledger: Ledger, options: Options, tell: Callable[[str], None], bar: Bar
    ) -> None:
        self._ledger = ledger
        self._plan = ledger.plan
        self._options = options
        self._tell = tell
        self._bar = bar
        self._waiting: list[Key] = []
        self._under_way: dict[Task[RunReply], Key] = {}

    def keep_finished(self) -> None:
        """Enter the runs that the folder already has, and those whose inputs have a fault."""
        ledger = self._ledger
        for key, faults in self._plan.faults.items():
            self._fail(key, "; ".join(faults))
        for key in self._plan.runs:
            leftovers.remove_scratch(ledger.folder_of(key))
            try:
                record = ledger.record(key)
                records.check_files(ledger.folder_of(key), record, record.files)
                self._check_version_1(key, record)
            except InputError:
                self._waiting.append(key)
            else:
                ledger.summaries[key] = record.summary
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

    def carry_out_rest(self, patience: float) -> None:
        """Solve the waiting runs. A cluster that was joined may lack workers for `patience` seconds."""
        if not self._waiting:
            return
        from pyomo_splt.cluster.opening import open_executor  # It loads numba.

        # A local cluster gets no new workers, so there is nothing to wait for.
        workload = Workload(patience=0.0 if self._options.workers else patience)
        with open_executor(self._options, workload) as executor:
            if executor.dashboard:
                self._tell(f"dashboard: {executor.dashboard}")
            if executor.is_remote and not executor.workers:
                self._tell(
                    f"the cluster has no workers yet; the runs wait up to {patience:g} s for one"
                )
            while self._waiting or self._under_way:
                self._submit_ready_runs(executor)
                if self._under_way and (outcome := executor.collect()):
                    self._take_in(outcome)
                self._bar.show(self._ledger.done_count)

    def _submit_ready_runs(self, executor: Executor) -> None:
        """Fill the executor with waiting runs. One that pivots on the base waits for the base's run."""
        ledger = self._ledger
        for key in list(self._waiting):
            base = ledger.base_of(key)
            needs_base = self._plan.runs[key].pivots_on_base
            is_ready = not needs_base or base in ledger.summaries
            if needs_base and base in ledger.failed:
                self._waiting.remove(key)
                self._fail(key, "its demand model pivots on the base's run, which failed")
            elif is_ready and executor.has_room:
                self._waiting.remove(key)
                task = self._task(key, executor.is_remote)
                self._under_way[task] = key
                executor.submit(task)
        executor.keep_only(name for key in self._waiting for name in self._plan.runs[key].needs)

    def _task(self, key: Key, is_remote: bool) -> Task[RunReply]:
        """Make a run's task. It starts from the base's flows if those are at hand and worth reading."""
        run = self._plan.runs[key]
        base = self._ledger.base_of(key)
        warm = False
        if base_summary := self._ledger.summaries.get(base):
            status = base_summary["status"]
            if status == "converged":
                warm = base_summary["solve_seconds"] > _WORTH_A_WARM_START
            elif run.pivots_on_base:
                note = f"its demand model pivots on a base that stopped early ({status})"
                run = replace(run, notes=[note])
        if is_remote and self._options.threads != 1:
            run = replace(run, keywords={"threads": self._options.threads} | run.keywords)

        base_file = None
        if warm or run.pivots_on_base:
            base_file = self._ledger.folder_of(base) / stored.FILE
        folder = None if is_remote else self._ledger.folder_of(key)
        return Task(
            runs.as_task,
            (run, warm, folder),
            kind="run",
            name=label(key),
            inputs={name: self._plan.inputs[name] for name in run.needs},
            file=base_file,
        )

    def _take_in(self, outcome: Outcome[RunReply]) -> None:
        """Enter a run that has ended, as solved or as failed."""
        ledger = self._ledger
        key = self._under_way.pop(outcome.task)
        failure = self._store(key, outcome)
        if failure is not None:
            self._fail(key, failure)
            return
        scenario, _ = key
        with reporting_failure(ledger.folder):
            # A day's sums must not stand beside a run that they were not made from.
            leftovers.remove_files(ledger.folder, ledger.last_report.day_files.get(scenario, []))
        ledger.summaries[key] = ledger.record(key).summary
        ledger.solved.append(key)
        self._tell(_line_for(key, ledger.summaries[key]))

    def _store(self, key: Key, outcome: Outcome[RunReply]) -> str | None:
        """Write any files that a worker has sent. Return why the run failed, if it did."""
        if outcome.error is not None:
            return f"{type(outcome.error).__name__}: {outcome.error}"
        reply = outcome.result()
        if reply.files is not None:
            try:
                runs.keep(reply.files, self._ledger.folder_of(key))
            except SpltError as error:
                return str(error)
        return reply.failure

    def _fail(self, key: Key, why: str) -> None:
        self._ledger.failed[key] = why
        self._tell(f"warning: {label(key)} failed: {why}")


def _line_for(key: Key, summary: dict[str, Any]) -> str:
    """Return the log's line for a run that was solved."""
    line = (
        f"{label(key)}: {page.status(summary['status'])}, gap {page.gap(summary['relative_gap'])}, "
        f"{summary['iterations']} iterations, {summary['solve_seconds']:.1f} s"
    )
    return line if summary["status"] == "converged" else f"warning: {line}"

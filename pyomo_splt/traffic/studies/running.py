"""Carrying out the runs that a study's folder lacks, the base's first."""

import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from pyomo_splt.core.errors import InputError
from pyomo_splt.core.files import reporting_failure
from pyomo_splt.core.options import Options
from pyomo_splt.traffic.outputs import page, stored
from pyomo_splt.traffic.studies import executors, leftovers, records
from pyomo_splt.traffic.studies.executors import Executor, RunTask
from pyomo_splt.traffic.studies.results import StudyResults
from pyomo_splt.traffic.studies.runs import Inputs, Key, label

# A base that took fewer seconds is solved afresh about as quickly as its flows are read back.
_WORTH_A_WARM_START = 1.0
_BAR = 30  # Characters.


class ProgressBar:
    """Lines of the log, and under them a bar if standard error is a terminal."""

    def __init__(self, write: Callable[[str], None], has_bar: bool, total: int) -> None:
        self._write = write
        self._has_bar = has_bar and sys.stderr.isatty()
        self._total = total
        self._started = time.monotonic()
        self._done = 0
        self._width = 0

    def tell(self, line: str) -> None:
        self.clear()
        self._write(line)
        self.show(self._done)

    def show(self, done: int) -> None:
        self._done = done
        seconds = time.monotonic() - self._started
        if self._has_bar:
            bar = f"[{'#' * (_BAR * done // self._total):<{_BAR}}] {done}/{self._total} runs, {seconds:.0f} s"
            self._width = len(bar)
            print(f"\r{bar}", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._width:
            print(f"\r{'':<{self._width}}\r", end="", file=sys.stderr, flush=True)


def keep_finished(results: StudyResults, progress: ProgressBar) -> list[Key]:
    """Take in the runs that the folder has, and name those whose inputs have a fault. Returns the rest."""
    plan = results._plan
    waiting = []
    for key, faults in plan.faults.items():
        _fail(results, key, "; ".join(faults), progress)
    for key in plan.runs:
        leftovers.remove_scratch(results._folder(key))
        try:
            record = results._record(key)
            records.check_files(results._folder(key), record, record.files)
            _check_version_1(results, key, record)
            results._summaries[key] = record.summary
            progress.tell(f"{label(key)}: kept, as its inputs are unchanged")
        except InputError:
            waiting.append(key)
    return waiting


def _check_version_1(results: StudyResults, key: Key, record: records.RunRecord) -> None:
    """Raise if a run of the first format rests on changes or tolls that are now read otherwise."""
    roads = results._plan.runs[key].roads
    if record.header["version"] > 1:
        return
    if not (roads.changes or results._plan.network_of(roads).data.tolls):
        return
    from pyomo_splt.traffic.studies import rechecking  # It loads numba.

    state = stored.load(results._folder(key))
    if not rechecking.still_holds(record, state, results._instance(key)):
        raise InputError(f"{label(key)} was solved on another network")


def carry_out(
    results: StudyResults,
    waiting: list[Key],
    options: Options,
    patience: float,
    progress: ProgressBar,
) -> None:
    plan = results._plan
    running = 0
    with ExitStack() as stack:
        executor = _open(plan.inputs, options, patience, progress, stack)
        while waiting or running:
            for key in list(waiting):
                base = (plan.base, key[1]) if plan.runs[key].pivots_on_base else None
                if base in results.failed:
                    why = "its demand model pivots on the base's run, which failed"
                    _fail(results, key, why, progress)
                elif executor.has_room and (base is None or base in results._summaries):
                    executor.submit(_task(results, key, options))
                    running += 1
                else:
                    continue
                waiting.remove(key)
            if running and (outcome := executor.finished(plan.runs[key] for key in waiting)):
                running -= 1
                _take_in(results, *outcome, progress)
            progress.show(len(results._summaries) + len(results.failed))


def _open(
    inputs: Inputs, options: Options, patience: float, progress: ProgressBar, stack: ExitStack
) -> Executor:
    from pyomo_splt.cluster.threads import cores  # It loads numba.

    if options.has_cluster:
        return executors.OnDask(inputs, options, patience, progress.tell, stack)
    if (threads := options.threads or cores()) > 1:
        return executors.OnThreads(inputs, threads, stack)
    return executors.InThisThread(inputs)


def _task(results: StudyResults, key: Key, options: Options) -> RunTask:
    """No run waits for the base only to start from its flows."""
    run = results._plan.runs[key]
    base = (results._plan.base, key[1])
    summary = results._summaries.get(base)
    warm = bool(
        summary
        and summary["status"] == "converged"
        and summary["solve_seconds"] > _WORTH_A_WARM_START
    )
    if summary and run.pivots_on_base and summary["status"] != "converged":
        run = replace(
            run,
            notes=[f"its demand model pivots on a base that stopped early ({summary['status']})"],
        )
    if options.threads != 1 and options.has_cluster:
        run = replace(run, keywords={"threads": options.threads} | run.keywords)
    state = results._folder(base) / stored.FILE if warm or run.pivots_on_base else None
    return RunTask(key, run, state, warm, results._folder(key))


def _take_in(results: StudyResults, key: Key, failure: str | None, progress: ProgressBar) -> None:
    if failure is not None:
        return _fail(results, key, failure, progress)
    with reporting_failure(results.folder):
        # A day's sums must not stand beside a run that they were not made from.
        leftovers.remove_files(results.folder, results._last_report.day_files.get(key[0], []))
    summary = results._summaries[key] = results._record(key).summary
    results.solved.append(key)
    progress.tell(
        f"{'' if summary['status'] == 'converged' else 'warning: '}{label(key)}: {page.status(summary['status'])}, "
        f"gap {page.gap(summary['relative_gap'])}, {summary['iterations']} iterations, {summary['solve_seconds']:.1f} s"
    )


def _fail(results: StudyResults, key: Key, why: str, progress: ProgressBar) -> None:
    results.failed[key] = why
    progress.tell(f"warning: {label(key)} failed: {why}")

"""The two tables of study.html: the scenarios' days, and the runs. A figure that cannot be trusted is marked."""

from collections.abc import Iterable, Sequence
from html import escape
from urllib.parse import quote

from pyomo_splt.traffic.outputs import differences, page, settling
from pyomo_splt.traffic.outputs.page import heading, number
from pyomo_splt.traffic.outputs.settling import BENEFIT, Accuracy, Summary
from pyomo_splt.traffic.studies.conclusions import unit
from pyomo_splt.traffic.studies.outline import label


def scenarios(summary: Summary) -> str:
    """Return the section with each scenario's daily totals and benefit, and the reasons for any marks."""
    names = list(summary["scenarios"])
    rows = [
        [_cell(title), *(_total(summary, name, figure) for name in names)]
        for figure, title in differences.MEASURES.items()
        if any(totals and totals[figure] for totals in summary["scenarios"].values())
    ]
    against = summary["against"]
    references = [reference for name, reference in against.items() if reference != name]
    for reference in dict.fromkeys(references):
        row = [_cell(f"Users' benefit over {reference}")]
        for name in names:
            compared = summary["comparisons"].get(name) if against[name] == reference else None
            row.append(_benefit(compared))
        rows.append(row)
    key = (
        f"Times and benefits are in {unit(summary['time_unit'], 'time')}, and distances in "
        f"{unit(summary['length_unit'], 'length')}. Under a total stands its change from the scenario "
        "that it is set against, with the error that the runs' gaps allow."
    )
    table = _table("scenarios", ["", *names], rows)
    return heading("The day, by scenario") + table + f"<p>{escape(key)}</p>" + _reasons(summary)


def runs(summary: Summary) -> str:
    """Return the section with each run's status, figures and files."""
    rows = []
    for run in summary["runs"]:
        time_mark = "not comparable" if "total_time" in run["not_comparable"] else _flaw([run])
        rows.append(
            [
                _cell(label((run["scenario"], run["period"]))),
                _cell(page.status(run["status"])),
                _cell(page.gap(run["relative_gap"])),
                _cell(number(run["iterations"])),
                _cell(number(run["total_time"]), mark=time_mark),
                _benefit(run),
                _files(run),
            ]
        )
    header = [
        "Run",
        "Status",
        "Relative gap",
        "Iterations",
        "Total time",
        "Users' benefit",
        "Files",
    ]
    return heading("Runs") + _table("runs", header, rows)


def _total(summary: Summary, scenario: str, figure: str) -> str:
    """Return the cell with one of a scenario's daily totals, and its change from the scenario's reference."""
    totals = summary["scenarios"][scenario]
    if totals is None:
        return _cell(number(None))
    total = number(totals[figure])
    compared = summary["comparisons"].get(scenario)
    if compared is None:
        own_runs = [run for run in summary["runs"] if run["scenario"] == scenario]
        is_reference = summary["against"][scenario] == scenario
        return _cell(total, mark=_flaw(own_runs) or ("" if is_reference else "not compared"))
    accuracy = _accuracy(compared)
    mark = settling.mark(figure, accuracy, compared["not_comparable"])
    if figure in compared["not_comparable"]:
        return _cell(total, mark=mark)
    if not (accuracy[figure].change or accuracy[figure].gap_needed):
        return _cell(total, "no change")
    return _cell(total, settling.with_error(accuracy[figure], "+"), mark)


def _benefit(compared: Summary | None) -> str:
    """Return the cell with the users' benefit of a run or of a day."""
    accuracy = _accuracy(compared) if compared else {}
    if compared is None or BENEFIT not in accuracy:
        return _cell(number(None))
    mark = settling.mark(BENEFIT, accuracy, compared["not_comparable"])
    if BENEFIT in compared["not_comparable"]:
        return _cell(settling.amount(accuracy[BENEFIT].change), mark=mark)
    return _cell(settling.with_error(accuracy[BENEFIT]), mark=mark)


def _accuracy(compared: Summary) -> dict[str, Accuracy]:
    return {figure: Accuracy(**entry) for figure, entry in compared["accuracy"].items()}


def _flaw(own_runs: Sequence[Summary]) -> str:
    """Say what is amiss with the totals of these runs, whatever they are compared with."""
    finished = [run for run in own_runs if run["total_time"] is not None]
    if any(run["status"] != "converged" for run in finished):
        return "stopped early"
    return "trips left out" if any(run["dropped_trips"] for run in finished) else ""


def _reasons(summary: Summary) -> str:
    """Return the list of why each scenario has figures that are not comparable."""
    items = ""
    for name, compared in summary["comparisons"].items():
        reasons = (reason for lines in compared["not_comparable"].values() for reason in lines)
        for reason in dict.fromkeys(reasons):
            line = f"Not comparable from {summary['against'][name]} (before) to {name} (after): {reason}."
            items += f"<li>{escape(line)}</li>"
    return f'<ul id="objections">{items}</ul>' if items else ""


def _files(run: Summary) -> str:
    """Return the cell with a link to each of a run's files. A run that did not finish has none."""
    names = [] if run["files"] is None else [*run["files"], "summary.json"]
    names.sort(key=lambda name: name != "report.html")
    addresses = {name: quote(f"{run['folder']}/{name}") for name in names}
    links = [f'<a href="{address}">{escape(name)}</a>' for name, address in addresses.items()]
    return f"<td>{' '.join(links)}</td>"


def _cell(text: str, change: str = "", mark: str = "") -> str:
    """Return a cell with a figure, and under it any change and any mark."""
    html = escape(text)
    if change:
        html += f" <small>{escape(change)}</small>"
    if mark:
        return f'<td class="doubtful">{html} <mark>({escape(mark)})</mark></td>'
    return f"<td>{html}</td>"


def _table(name: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table of cells that are HTML already, which `page.table` would escape."""
    head = "".join(f"<th>{escape(title)}</th>" for title in header)
    body = "".join(f"<tr>{''.join(cells)}</tr>" for cells in rows)
    return f'<div class="wide"><table id="{name}"><tr>{head}</tr>{body}</table></div>'

"""What a study shows, in sentences: which scenario gains most, by how much, and how surely."""

from collections.abc import Mapping
from typing import Any

from pyomo_splt.traffic.outputs import settling
from pyomo_splt.traffic.outputs.settling import BENEFIT, Change, Summary, amount
from pyomo_splt.traffic.studies.benefits import Appraisal


def unit(name: str, of: str) -> str:
    """Name the unit of a total, given the network's unit of time or of length, which may be blank."""
    return f"vehicle-{name}" if name else f"vehicles × the network's unit of {of}"


def of_study(summary: Summary, appraisals: Mapping[str, Appraisal]) -> list[str]:
    """Return a paragraph for each scenario that others are set against. `summary` is that of study.json."""
    rivals: dict[str, dict[str, Appraisal]] = {}
    for name, appraisal in appraisals.items():
        rivals.setdefault(summary["against"][name], {})[name] = appraisal
    return [_paragraph(summary, reference, group) for reference, group in rivals.items()]


def _paragraph(summary: Summary, reference: str, group: Mapping[str, Appraisal]) -> str:
    """Rank the scenarios that are set against one reference, by their users' benefit."""
    benefits = {
        name: appraisal.changes[BENEFIT]
        for name, appraisal in group.items()
        if appraisal.is_comparable and BENEFIT in appraisal.changes
    }
    ranked = sorted(benefits, key=lambda name: -benefits[name].value)
    sentences = []
    if ranked:
        sentences.append(_on_the_best(summary, reference, ranked, benefits))
        sentences += _on_totals(ranked[0], group[ranked[0]], summary["scenarios"][reference])
    if unfit := [name for name in group if name not in benefits]:
        sentences.append(f"{_names(unfit)} cannot be compared with {_names([reference])}.")
    against = summary["against"]
    lacking = [name for name in against if against[name] == reference != name and name not in group]
    if lacking:
        sentences.append(f"The ranking leaves out {_names(lacking)}, for want of runs.")
    return " ".join(sentences)


def _on_the_best(
    summary: Summary, reference: str, ranked: list[str], benefits: Mapping[str, Change]
) -> str:
    """Say what the first of the ranked scenarios gains, and whether its gain and its lead are settled."""
    best = benefits[ranked[0]]
    verdict = best.judged()
    name = _names(ranked[:1])
    over = _names([reference])
    time_unit = unit(summary["time_unit"], "time")
    figure = f"a users' benefit of {settling.with_error(verdict)} a day, in {time_unit}"
    if best.error is None:
        return f"Over {over}, {name} has the best figure, but its accuracy is unknown: {figure}."
    if not verdict.settled:
        remedy = settling.remedy(verdict)
        return f"No gain over {over} is settled. The best figure is that of {name}: {figure}; {remedy}."
    if best.value <= 0:
        return f"No scenario that can be compared gains over {over}. The best figure is that of {name}: {figure}."
    if len(ranked) == 1:
        return f"{name} gains over {over}: {figure}."

    leads = {
        rival: settling.weighted_sum([(best, 1.0), (benefits[rival], -1.0)]).judged()
        for rival in ranked[1:]
    }
    close = [rival for rival, lead in leads.items() if not lead.settled]
    if not close:
        lead = amount(leads[ranked[1]].change)
        return f"{name} gains most over {over}: {figure}. That is {lead} more than {_names(ranked[1:2])}."
    nearest = leads[close[0]]
    remedy = "its accuracy is unknown" if nearest.error is None else settling.remedy(nearest)
    return (
        f"{name} gains over {over}: {figure}. Its lead of {amount(nearest.change)} over "
        f"{_names(close[:1])} is not settled; {remedy}."
    )


def _on_totals(name: str, appraisal: Appraisal, before: Mapping[str, Any]) -> list[str]:
    """Give a scenario's settled changes of total time and of toll revenue. `before` has its reference's totals."""
    sentences = []
    for total, subject in (("total_time", "total travel time"), ("toll_revenue", "toll revenue")):
        change = appraisal.changes[total].judged()
        if total in appraisal.not_comparable or not (change.settled and change.change):
            continue
        verb = "rises" if change.change > 0 else "falls"
        size = abs(change.change)
        share = f" ({amount(100 * size / abs(before[total]))}%)" if before[total] else ""
        sentences.append(f"In {_names([name])}, {subject} {verb} by {amount(size)}{share}.")
    return sentences


def _names(scenarios: list[str]) -> str:
    return ", ".join(f"“{name}”" for name in scenarios)

"""Why some figures of two runs cannot be compared: they differ in more than the change that is being tested."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pyomo_splt.traffic.outputs import page
from pyomo_splt.traffic.outputs.settling import BENEFIT, TOTALS, Summary

EVERY_FIGURE = (BENEFIT, *TOTALS)
BUT_TRIPS = tuple(name for name in EVERY_FIGURE if name != "trips")
_TRAVEL = tuple(name for name in BUT_TRIPS if name != BENEFIT)
_ROUNDING = 1e-9


class Objection(NamedTuple):
    """A reason why some figures cannot be compared."""

    reason: str
    figures: tuple[str, ...]

    @property
    def note(self) -> str:
        """The objection as a sentence."""
        if self.figures == (BENEFIT,):
            return f"the benefit is not comparable, as {self.reason}"
        subject = "the benefit and the totals" if BENEFIT in self.figures else "the totals"
        return f"{subject} are not comparable, as {self.reason}"


def by_figure(objections: Iterable[Objection]) -> dict[str, list[str]]:
    """Return the reasons against each figure that has any."""
    reasons: dict[str, list[str]] = {}
    for objection in objections:
        for figure in objection.figures:
            reasons.setdefault(figure, []).append(objection.reason)
    return reasons


def between(before: Summary, after: Summary, lacks_pairs: bool) -> list[Objection]:
    """List the objections to comparing two runs. `lacks_pairs` says that some pair travels in only one of them."""
    return [
        *_early_stops(before, after),
        *_lost_trips(before, after, lacks_pairs),
        *_other_behaviour(before, after),
        *_other_assumptions(before, after),
    ]


def _early_stops(before: Summary, after: Summary) -> Iterator[Objection]:
    for role, summary in (("before", before), ("after", after)):
        if summary["status"] != "converged":
            status = page.status(summary["status"])
            yield Objection(f"the run {role} stopped early ({status})", BUT_TRIPS)


def _lost_trips(before: Summary, after: Summary, lacks_pairs: bool) -> Iterator[Objection]:
    """A trip that is not made takes no time, and so flatters the totals."""
    old = before.get("dropped_trips", 0.0)
    new = after.get("dropped_trips", 0.0)
    if (old or new) and (lacks_pairs or not math.isclose(old, new, rel_tol=_ROUNDING)):
        reason = f"trips with no route are left out ({old:,.6g} before and {new:,.6g} after)"
        yield Objection(reason, EVERY_FIGURE)
    has_model = "demand_residual" in before or "demand_residual" in after
    if has_model and _differ_in_trips(before, after):
        reason = (
            f"trips answer to costs ({before['trips']:,.6g} before and {after['trips']:,.6g} after); "
            "judge by the users' benefit"
        )
        yield Objection(reason, _TRAVEL)


def _differ_in_trips(before: Summary, after: Summary) -> bool:
    """Whether the trips differ by more than a demand model's residual explains."""
    residuals = (summary.get("demand_residual") or 0.0 for summary in (before, after))
    return not math.isclose(before["trips"], after["trips"], rel_tol=_ROUNDING + sum(residuals))


def _other_behaviour(before: Summary, after: Summary) -> Iterator[Objection]:
    for subject, describe in (("objective", _objective), ("rule of route choice", _route_choice)):
        old = describe(before)
        new = describe(after)
        if old != new:
            yield Objection(f"the {subject} differs ({old} before and {new} after)", BUT_TRIPS)


def _objective(summary: Summary) -> str:
    return "system optimum" if summary.get("model") == "so" else "user equilibrium"


def _route_choice(summary: Summary) -> str:
    if "theta" not in summary:
        return "cheapest routes"
    thetas = dict.fromkeys(theta for _, theta in sorted(summary["theta"].items()))
    return f"logit with θ = {', '.join(f'{theta:.10g}' for theta in thetas)}"


def _other_assumptions(before: Summary, after: Summary) -> Iterator[Objection]:
    """Compare the summaries' `assumptions`, which a result of an earlier release lacks."""
    old = before.get("assumptions")
    new = after.get("assumptions")
    if not (old and new):
        return
    names = ["pce", "distance_weight", "zone_nodes", "through_zones"]
    if before["toll_revenue"] and after["toll_revenue"]:  # The weight of no tolls does not matter.
        names.append("toll_weight")
    for name in names:
        if not _agree(old[name], new[name]):
            yield Objection(f"the runs differ in {name}", BUT_TRIPS)
    if old["priced_links"] or new["priced_links"]:
        reason = "the wait at a hard capacity is no part of the time; judge by the users' benefit"
        yield Objection(reason, ("total_time", "vehicle_time", "vehicle_delay"))


def _agree(old: object, new: object) -> bool:
    """Whether two settings agree. Those by class must agree for each class that both runs have."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return old == new
    if len(old) == len(new) == 1:  # A lone class may have another name.
        return list(old.values()) == list(new.values())
    return all(old[name] == new[name] for name in old.keys() & new.keys())

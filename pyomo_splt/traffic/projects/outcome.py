"""What `choose_projects` found, and its files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pyomo_splt.core.errors import OptionError
from pyomo_splt.core.files import PathLike, reporting_failure, staged, write_json
from pyomo_splt.traffic.data.ids import Id
from pyomo_splt.traffic.data.sources import TableSource
from pyomo_splt.traffic.formats.table import as_rows, write_columns
from pyomo_splt.traffic.outputs import page, summaries
from pyomo_splt.traffic.result import Result, record_of


@dataclass(frozen=True, eq=False)
class ProjectChoice:
    """The best set of projects, as `choose_projects` returns it. Printing gives a short report.

    From `Study.choose_projects`, each time and benefit is the weighted sum over the periods.

    Attributes
    ----------
    status : str
        It is "optimal" if no set within the budget is better by more than the gap.
    message : str
        Why the search ended, if the status does not say it all.
    chosen : list
        The names of the chosen projects.
    cost, budget : float
        What the chosen projects cost, and the most that they were allowed to.
    total_time : float
        The total time at the chosen set's equilibrium.
    lower_bound : float or None
        No set within the budget takes less time. None if the search found no bound on the time.
    relative_gap : float or None
        The gap between the chosen set and the search's bound.
    next_best : list of tuple
        Other good sets, each as its projects' names and its total time.
    project_cost : dict
        The cost of each project.
    benefit_alone, benefit_within : dict
        The time that each project saves by itself, and beside the other chosen ones. A value is
        None where a set cuts a pair off, or where the time limit came first.
    trials : int
        The number of trials that the search made.
    solve_seconds : float
        The time that the search took.
    notes : list of str
        Warnings about the inputs and the search.
    result : Result or None
        The chosen set's equilibrium. A study's choice has ``results`` in its place.
    criterion : str
        What the sets were ranked by: "total_time", or with a demand model "users_benefit".
    users_benefit : float or None
        With a demand model, the chosen set's benefit, in units of cost.
    next_best_users_benefit : list of float
        With a demand model, the benefit of each set in ``next_best``.
    users_benefit_alone, users_benefit_within : dict
        With a demand model, each project's benefit by itself, and beside the other chosen ones.
    scenario : str or None
        In a study, the scenario to which the projects were added.
    results : dict of Result
        In a study, the chosen set's equilibrium in each period.
    weights, folders : dict
        In a study, each period's weight, and the name of the folder that `write` gives it.

    Examples
    --------
    >>> import networkx as nx
    >>> from pyomo_splt import traffic
    >>> roads = nx.DiGraph()
    >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
    >>> from pathlib import Path
    >>> rows = ["project,cost,from,to,capacity", "widen,5,home,work,2000"]
    >>> _ = Path("projects.csv").write_text("\\n".join(rows))
    >>> choice = traffic.choose_projects(roads, {("home", "work"): 1000}, "projects.csv", 10)
    >>> round(choice.benefit_alone["widen"])
    1406
    """

    status: str
    message: str
    chosen: list[Id]
    cost: float
    budget: float
    total_time: float
    lower_bound: float | None
    relative_gap: float | None
    next_best: list[tuple[list[Id], float]]
    project_cost: dict[Id, float]
    benefit_alone: dict[Id, float | None]
    benefit_within: dict[Id, float | None]
    trials: int
    solve_seconds: float
    notes: list[str]
    result: Result | None
    criterion: str = "total_time"
    users_benefit: float | None = None
    next_best_users_benefit: list[float] = field(default_factory=list)
    users_benefit_alone: dict[Id, float | None] = field(default_factory=dict)
    users_benefit_within: dict[Id, float | None] = field(default_factory=dict)
    scenario: str | None = None
    results: dict[str, Result] = field(default_factory=dict)
    weights: dict[str, float] = field(default_factory=dict)
    folders: dict[str, str] = field(default_factory=dict)

    def summary(self) -> dict[str, Any]:
        """Return the contents of projects.json.

        Returns
        -------
        dict
            The choice's figures as plain data, with a row for each project under "projects".
            A study's choice also has its "scenario", and a row for each period under "periods".

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
        >>> from pathlib import Path
        >>> rows = ["project,cost,from,to,capacity", "widen,5,home,work,2000"]
        >>> _ = Path("projects.csv").write_text("\\n".join(rows))
        >>> choice = traffic.choose_projects(roads, {("home", "work"): 1000}, "projects.csv", 10)
        >>> choice.summary()["status"]
        'optimal'
        """
        apart = ("project_cost", "result", "next_best_users_benefit", *self._benefit_columns())
        of_study = ("scenario", "results", "weights", "folders")
        others = [{"projects": names, "total_time": time} for names, time in self.next_best]
        for other, benefit in zip(others, self.next_best_users_benefit, strict=False):
            other["users_benefit"] = benefit
        summary = {
            "format_version": 1,
            **{name: value for name, value in vars(self).items() if name not in apart + of_study},
            "next_best": others,
            "projects": as_rows(self.table()),
        }
        if self.results:
            summary |= {"scenario": self.scenario, "periods": self._period_rows()}
        return summary

    def _period_rows(self) -> list[dict[str, Any]]:
        """Each period's own total time, before it is weighted."""
        return [
            {
                "period": name,
                "weight": self.weights[name],
                "total_time": summaries.total_time(record_of(result)),
                "folder": self.folders[name],
            }
            for name, result in self.results.items()
        ]

    def _benefit_columns(self) -> dict[str, dict[Id, float | None]]:
        names = "benefit_alone", "benefit_within", "users_benefit_alone", "users_benefit_within"
        return {name: getattr(self, name) for name in names}

    def table(self) -> dict[str, list[Any]]:
        """Return the columns of projects.csv.

        Returns
        -------
        dict of list
            Each column by its name, with a value for each project.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
        >>> from pathlib import Path
        >>> rows = ["project,cost,from,to,capacity", "widen,5,home,work,2000"]
        >>> _ = Path("projects.csv").write_text("\\n".join(rows))
        >>> choice = traffic.choose_projects(roads, {("home", "work"): 1000}, "projects.csv", 10)
        >>> choice.table()["chosen"]
        [True]
        """
        return {
            "project": list(self.project_cost),
            "cost": list(self.project_cost.values()),
            "chosen": [name in self.chosen for name in self.project_cost],
            **{name: list(own.values()) for name, own in self._benefit_columns().items() if own},
        }

    def __str__(self) -> str:
        def listed(names: list[Id]) -> str:
            return ", ".join(map(str, names)) or "nothing"

        number = partial(page.number, form=",.1f")
        time = f"total time {number(self.total_time)}"
        others = [f"next best: {listed(names)}, with {number(t)}" for names, t in self.next_best]
        if self.criterion == "total_time":
            figures = f"{time}, bound {number(self.lower_bound)}"
            alone = self.benefit_alone
            within = self.benefit_within
        else:
            figures = f"users' benefit {number(self.users_benefit)}, {time}"
            alone = self.users_benefit_alone
            within = self.users_benefit_within
            others = [
                f"next best: {listed(names)}, with a users' benefit of {number(benefit)}"
                for (names, _), benefit in zip(
                    self.next_best, self.next_best_users_benefit, strict=True
                )
            ]
        gap = "" if self.relative_gap is None else f", gap {self.relative_gap:.1e}"
        lines = [
            f"{self.status}: build {listed(self.chosen)}, for {self.cost:,g} of {self.budget:,g}",
            f"{figures}{gap}, {self.trials:,} trials",
            *filter(None, [self.message]),
            *others,
            f"\n{'project':<20}{'cost':>14}{'chosen':>8}{'benefit alone':>18}{'within the set':>18}",
        ]
        for name, cost in self.project_cost.items():
            chosen = "yes" if name in self.chosen else "no"
            benefits = f"{number(alone[name]):>18}{number(within[name]):>18}"
            lines.append(f"{name!s:<20}{cost:>14,g}{chosen:>8}{benefits}")
        if self.results:
            lines.append(f"\nscenario {self.scenario}, with the chosen projects")
            lines.append(f"{'period':<20}{'weight':>14}{'total time':>26}")
        for row in self._period_rows():
            lines.append(f"{row['period']:<20}{row['weight']:>14g}{number(row['total_time']):>26}")
        return "\n".join(lines)

    def write(
        self, folder: PathLike, *, counts: TableSource | Mapping[Any, Any] | None = None
    ) -> None:
        """Write projects.json and projects.csv, beside the files of the chosen set's equilibrium.

        A study's choice has a folder for each period's equilibrium.

        Parameters
        ----------
        folder : path
            Where to write.
        counts : path, frame or mapping, optional
            Traffic counts to compare that equilibrium with, as ``Result.write`` takes them.
            A study's choice refuses them, since it has several equilibria.

        Examples
        --------
        >>> import networkx as nx
        >>> from pyomo_splt import traffic
        >>> roads = nx.DiGraph()
        >>> roads.add_edge("home", "work", free_flow_time=10, capacity=1000)
        >>> from pathlib import Path
        >>> rows = ["project,cost,from,to,capacity", "widen,5,home,work,2000"]
        >>> _ = Path("projects.csv").write_text("\\n".join(rows))
        >>> choice = traffic.choose_projects(roads, {("home", "work"): 1000}, "projects.csv", 10)
        >>> choice.write("chosen")
        >>> Path("chosen/projects.csv").exists()
        True
        """
        if self.results and counts is not None:
            raise OptionError(
                "counts are compared with one equilibrium, so give them to results[period].write"
            )
        table = self.table()
        by_folder = {self.folders[name]: result for name, result in self.results.items()}
        last = [f"{name}/summary.json" for name in by_folder] or ["summary.json"]
        with reporting_failure(folder), staged(folder, *last, "projects.json") as scratch:
            if self.result is not None:
                self.result.write(scratch, counts=counts)
            for name, result in by_folder.items():
                result.write(scratch / name)
            write_columns(scratch / "projects.csv", table)
            write_json(scratch / "projects.json", self.summary())

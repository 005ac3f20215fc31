"""`choose_projects`: the set of projects, within a budget, whose equilibrium is best."""

from collections.abc import Callable
from typing import Any

from pyomo_splt.core import values
from pyomo_splt.traffic.assignment import parse_keywords, writer
from pyomo_splt.traffic.formats import sources
from pyomo_splt.traffic.instances.instance import as_network
from pyomo_splt.traffic.projects import tables
from pyomo_splt.traffic.projects.outcome import ProjectChoice


def choose_projects(
    network: Any,
    demand: Any,
    projects: Any,
    budget: float,
    *,
    gap: float = 1e-8,
    next_best: int = 3,
    tee: bool | Callable[[str], None] = False,
    **keywords: Any,
) -> ProjectChoice:
    """Choose the projects that give the least total time, or with a demand model the greatest users' benefit.

    A set of projects is judged by `assign`, on the network with their rows applied in the table's order.

    Parameters
    ----------
    network, demand
        As `assign` takes them.
    projects
        A table of changes, as a file or a frame, with the further columns `project` and `cost`.
    budget
        The most that the chosen projects may cost.
    gap
        The relative gap at which the search ends.
    next_best
        How many further sets to find.
    tee
        Whether to print the search's progress; or a function that takes each line.
    **keywords
        Those of `assign`. The limits are for the search, and `workers`, `scheduler` and `threads` spread its trials.

    Returns
    -------
    ProjectChoice
        The chosen set with its equilibrium, and each project's benefit.
    """
    from pyomo_splt.traffic.projects import searching  # These load numba.
    from pyomo_splt.traffic.projects.rebuilding import Rebuilt
    from pyomo_splt.traffic.projects.selection import Selection

    if not sources.is_table(projects):
        raise values.refusal(projects, "projects", "a file or a frame")
    budget = values.amount(budget, "budget")
    next_best = values.whole_number(next_best, "next_best")
    settings, options = parse_keywords(gap, keywords)
    searching.check_options(options)
    candidates = tables.read(as_network(network, settings.delays), projects)
    period = Rebuilt(candidates, demand, settings)
    return Selection(period, float(budget), next_best, options, writer(tee)).run()

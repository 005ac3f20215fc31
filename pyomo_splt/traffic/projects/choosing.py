"""`choose_projects`: the set of projects, within a budget, whose equilibrium is best."""

from typing import Unpack

from pyomo_splt.core import values
from pyomo_splt.core.options import Options
from pyomo_splt.traffic.assignment import parse_keywords, writer
from pyomo_splt.traffic.data.keywords import AssignKeywords, NetworkSource, Traffic
from pyomo_splt.traffic.data.sources import TableSource, Tee
from pyomo_splt.traffic.formats import sources
from pyomo_splt.traffic.instances.instance import as_network
from pyomo_splt.traffic.projects import tables
from pyomo_splt.traffic.projects.outcome import ProjectChoice


def choose_projects(
    network: NetworkSource,
    demand: Traffic,
    projects: TableSource,
    budget: float,
    *,
    gap: float = 1e-8,
    next_best: int = 3,
    tee: Tee = False,
    **keywords: Unpack[AssignKeywords],
) -> ProjectChoice:
    """Choose the projects that give the least total time, or with a demand model the greatest benefit.

    A set of projects is judged by ``assign``, on the network with their rows applied in the
    table's order.

    Parameters
    ----------
    network, demand
        As ``assign`` takes them.
    projects : path or frame
        A table of changes, with the further columns ``project`` and ``cost``.
    budget : float
        The most that the chosen projects may cost.
    gap : float, default 1e-8
        The relative gap at which the search ends.
    next_best : int, default 3
        How many further sets to find.
    tee : bool, stream or callable, default False
        Whether to print the search's log; or a stream for it, or a function that takes each line.
    **keywords
        Those of ``assign``. The limits are for the search, and ``workers``, ``scheduler`` and
        ``threads`` spread its trials.

    Returns
    -------
    ProjectChoice
        The chosen set with its equilibrium, and each project's benefit.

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
    >>> choice.chosen
    ['widen']
    >>> round(choice.total_time)
    10094
    """
    from pyomo_splt.traffic.projects.rebuilding import Rebuilt  # These load numba.
    from pyomo_splt.traffic.projects.selection import Selection

    settings, options = parse_keywords(gap, dict(keywords))
    budget, next_best = checked_request(projects, budget, next_best, options)
    candidates = tables.read(as_network(network, settings.delays), projects)
    period = Rebuilt(candidates, demand, settings)
    notes = period.base.notes + candidates.notes
    return Selection([period], budget, next_best, options, writer(tee), notes).run()


def checked_request(
    projects: object, budget: object, next_best: object, options: Options
) -> tuple[float, int]:
    """Refuse faulty arguments of a choice, and return the budget and `next_best` as plain numbers."""
    from pyomo_splt.traffic.projects import searching  # Loads numba.

    if not sources.is_table(projects):
        raise values.refusal(projects, "projects", "a file or a frame")
    searching.check_options(options)
    return float(values.amount(budget, "budget")), values.whole_number(next_best, "next_best")

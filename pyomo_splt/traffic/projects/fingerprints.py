"""What tells the checkpoint of one search over designs from that of another."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_splt.core.arrays import Ints
from pyomo_splt.core.digests import digest
from pyomo_splt.traffic.instances.instance import Instance
from pyomo_splt.traffic.instances.problem import as_problem
from pyomo_splt.traffic.projects.alternatives import Alternatives


class VersionOne(NamedTuple):
    """How a checkpoint of version 1 knew a problem, and which of its findings hold."""

    digest: str
    trial_holds: Callable[[Ints], bool]  # Whether it judged this design as a trial now does.
    bounds_hold: bool = True  # Its cuts, and its rows from the designs that cut a pair off.


class Fingerprint(NamedTuple):
    digest: str
    # Worked out only for a file of that version. None if no such file can be of this problem.
    version_one: Callable[[], VersionOne | None]


def period_content(period: Alternatives) -> object:
    """Everything in a period that a trial can depend on, for a digest."""
    return _attributes(period) | {"base": instance_content(period.base)}


def instance_content(instance: Instance) -> object:
    """All of an instance, for a digest. A new attribute counts unless it is left out here.

    Left out are names of files, notes, and the sources of what the instance holds as numbers. Turns are in the
    classes' penalties, route choice in their graphs, and demand models in the origins' terms. Of a network's internal
    data, only formulas and their columns are read again once the instance is laid out.
    """
    network = instance.network
    return _attributes(instance, ("notes", "turns", "delays")) | {
        "network": _attributes(network, ("name", "coordinates", "data", "provenance")),
        "formulas": {name: formula.text for name, formula in network.data.formulas.items()},
        "formulas' columns": network.data.attributes if network.data.formulas else {},
        "settings": _attributes(instance.settings, ("turns", "delays", "demand_model")),
        "layout": _attributes(instance.layout),
        "layers": [_attributes(layer, ("rule",)) for layer in instance.layers],
        "origins": [_attributes(o) | {"layer": o.layer.name} for o in instance.origins],
    }


def _attributes(owner: object, left_out: Collection[str] = ()) -> dict[str, object]:
    return {name: value for name, value in vars(owner).items() if name not in left_out}


def version_one(periods: Sequence[Alternatives], *more: object) -> VersionOne:
    """For these periods and further inputs. Stored files hold this digest, so it must never change."""
    problems = [as_problem(period.base) for period in periods]
    blocks = [
        [(b.source, b.sinks, b.demand, b.trips) for b in problem.blocks]  # type: ignore[union-attr]
        for problem in problems
    ]
    graphs = [[(layer.pce, layer.graph) for layer in period.base.layers] for period in periods]
    key = digest(
        [problem.terms for problem in problems],
        blocks,
        graphs,
        [(period.variants, period.weight) for period in periods],
        more,
    )
    return VersionOne(key, lambda design: all(_trial_holds(p, design) for p in periods))


def _trial_holds(period: Alternatives, design: Ints) -> bool:
    """Version 1 split a link among classes by their listed trips, and gave every design the base's logit routes."""
    base = period.base
    if base.has_models and not base.has_one_pce:
        return False
    if not base.rule.spreads_trips:
        return True
    own = period.instance(design)
    return all(
        np.array_equal(own.free_cost(ours)[~ours.shut], base.free_cost(theirs)[~ours.shut])
        for ours, theirs in zip(own.layers, base.layers, strict=True)
    )

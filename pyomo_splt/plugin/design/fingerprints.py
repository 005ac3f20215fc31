"""What tells the checkpoint of one model's search over designs from that of another."""

from collections.abc import Iterable
from functools import partial

from pyomo.core.expr.visitor import expression_to_string

from pyomo_splt.core.digests import digest
from pyomo_splt.plugin.design.model import DesignModel
from pyomo_splt.traffic.components.component import inputs_of
from pyomo_splt.traffic.components.inputs import Inputs
from pyomo_splt.traffic.projects import fingerprints
from pyomo_splt.traffic.projects.alternatives import Alternatives
from pyomo_splt.traffic.projects.fingerprints import Fingerprint, VersionOne


def fingerprint_of(model: DesignModel, periods: list[Alternatives]) -> Fingerprint:
    """Digest the model. The Vars' values do not count, as a stopped search leaves its best design in them."""
    objective = 0.0 if model.objective is None else model.objective.expr
    key = digest(
        [fingerprints.period_content(period) for period in periods],
        [(block.name, _content(inputs_of(block))) for block in model.equilibria],
        _texts([objective, *(getattr(row, "body", row) for row in model.rows)]),
        model.sense,
        (model.row_lower, model.row_upper),
        [variable.name for variable in model.variables[model.first :]],
        (model.lower, model.upper, model.is_binary),
    )
    return Fingerprint(key, partial(_version_one, model, periods))


def _content(inputs: Inputs) -> object:
    """Return all that an equilibrium holds but for its instance, which its period's digest covers."""
    texts = {"expressions": _texts(inputs.expressions), "built": _texts(inputs.built)}
    return vars(inputs) | texts | {"base": None}


def _texts(expressions: Iterable[object]) -> list[str]:
    """Write the expressions as text, with Params and fixed Vars as their numbers."""
    return [expression_to_string(expression, compute_values=True) for expression in expressions]


def _version_one(model: DesignModel, periods: list[Alternatives]) -> VersionOne:
    """Return the digest of version 1. Stored files hold it, so it must never change."""
    texts = [
        component.expr.to_string(compute_values=True)
        for component in (model.objective, *model.constraints)
        if component is not None
    ]
    known = fingerprints.version_one(periods)
    return known._replace(digest=digest(known.digest, texts, model.sense, model.lower, model.upper))

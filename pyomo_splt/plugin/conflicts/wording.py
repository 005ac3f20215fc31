"""The message that names a conflict. It leads with what a modeller can loosen: inequalities, and then bounds."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentData
from pyomo.core.base.component_namer import index_repr

from pyomo_splt.plugin.conflicts.certificates import Certificate, Weights
from pyomo_splt.plugin.reading.flatten import FlatModel

_MEMBERS = 4  # The most members of one component that a message names.
_COMPONENTS = (
    4  # The most components that it names, of each of inequalities, bounds and equalities.
)


def describe(
    flat: FlatModel, found: Certificate, domains: Sequence[object] = (), others: Sequence[str] = ()
) -> str:
    """Return the message. `domains` names the terms behind any rows beyond the model's own.

    `others` are phrases for further parts of the conflict, which have no weights.
    """
    p = flat.polyhedron
    count = len(flat.constraints)
    rows = _heaviest_first(found.rows)
    own = [row for row in rows if row < count]
    inequalities = [flat.constraints[row] for row in own if p.row_lower[row] != p.row_upper[row]]
    equalities = [flat.constraints[row] for row in own if p.row_lower[row] == p.row_upper[row]]
    terms = [domains[row - count] for row in rows if row >= count]

    # A bound of zero is seldom the one that was mistyped, so the others come first.
    is_telling = found.bounds.sides(p.lower, p.upper) != 0
    is_telling |= (p.lower == p.upper)[found.bounds.places]
    telling = set(found.bounds.places[is_telling].tolist())
    columns = sorted(_heaviest_first(found.bounds), key=lambda column: column not in telling)
    variables = [flat.variables[column] for column in columns]

    phrases = _by_component(inequalities, "inequalities")
    if terms:
        phrases.append(f"the domain of {listed(terms, 'terms')}")
    phrases += [f"the bounds of {names}" for names in _by_component(variables, "variables")]
    phrases += _by_component(equalities, "equalities")
    phrases += others
    return f"no point satisfies {'; '.join(phrases)}. The shortfall is {found.shortfall:.6g}"


def hidden_rows(flat: FlatModel) -> list[str]:
    """Return a phrase for the rows behind each Flows and each Blocks."""
    phrases = [f"the trips and routes of '{hidden.flows.name}'" for hidden in flat.hidden]
    return phrases + [f"the blocks of '{pooled.component.name}'" for pooled in flat.pooled]


def listed(names: Sequence[object], kind: str) -> str:
    """Join the first few names, and count the rest as so many more of their kind."""
    text = ", ".join(map(str, names[:_MEMBERS]))
    if len(names) > _MEMBERS:
        text += f" and {len(names) - _MEMBERS:,} more {kind}"
    return text


def _heaviest_first(weights: Weights) -> list[int]:
    order = np.argsort(-np.abs(weights.values), kind="stable")
    return weights.places[order].tolist()


def _by_component(members: Sequence[Any], kind: str) -> list[str]:
    """Return a phrase for each of the first few components, and one that counts the members of the rest."""
    labels: dict[int, str] = {}  # By the component's id, since Pyomo is slow to name one.
    groups: dict[str, dict[int, Any]] = {}
    for member in members:
        parent = member.parent_component()
        if id(parent) not in labels:
            # Like components in the members of an indexed Block share a label.
            labels[id(parent)] = re.sub(r"\[.*?\]", "[*]", getattr(parent, "name", parent))
        groups.setdefault(labels[id(parent)], {})[id(member)] = member

    phrases = []
    for label, by_id in list(groups.items())[:_COMPONENTS]:
        group = list(by_id.values())
        phrase = ", ".join(member.name for member in group[:_MEMBERS])
        if len(group) > _MEMBERS:
            phrase += f" and {len(group) - _MEMBERS:,} more of {label}{_shared_index(group)}"
        phrases.append(phrase)
    rest = sum(map(len, list(groups.values())[_COMPONENTS:]))
    if rest:
        phrases.append(f"{rest:,} other {kind}")
    return phrases


def _shared_index(members: Sequence[Any]) -> str:
    """Return the parts of their indices that the members share, as in "[3,*]", or "" if they share none."""
    if not all(isinstance(member, ComponentData) for member in members):
        return ""
    indices = [member.index() for member in members]
    if not all(isinstance(index, tuple) and len(index) == len(indices[0]) for index in indices):
        return ""
    parts = [
        index_repr(values[0])[1:-1] if len(set(values)) == 1 else "*"
        for values in zip(*indices, strict=True)
    ]
    return "" if set(parts) == {"*"} else f"[{','.join(parts)}]"

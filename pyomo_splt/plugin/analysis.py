"""`analyze`: what the solver finds in a model, without solving it."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_splt.core import console
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.core.values import switch


@dataclass(frozen=True)
class Analysis:
    name: str
    variables: int  # That the active constraints and objective use, fixed ones excepted.
    constraints: int
    substituted: int  # Totals that were replaced by their definitions.
    blocks: int  # Independent of one another once the coupling rows are set aside.
    idle_blocks: int  # Further networks, which have no demand and stay empty.
    network_blocks: int
    other_blocks: dict[str, int]  # For each reason, the blocks that it sends to HiGHS.
    subproblems: int  # Fewer than the blocks where tiny ones are grouped.
    coupling: tuple[str, ...]  # The names of the coupling rows.
    terms: int
    convexity: str  # "proved", "tested" or "unknown", whichever is weakest.
    tested_terms: int
    joint_variables: int  # In the part of the objective that is no sum of terms.
    variable_demands: int = 0  # The variables that the kernel treats as trips.
    origin_totals: int = 0  # The networks whose trips have a fixed sum.
    coupled_bounds: int = 0  # Upper bounds within networks, which are held as coupling rows are.
    convex_rows: int = 0
    # With the default options: each solver's name and the reason for it, in the order of trial.
    solvers: tuple[tuple[str, str], ...] = ()

    def __str__(self) -> str:
        shown = ", ".join(self.coupling[:5]) + (", ..." if len(self.coupling) > 5 else "")
        lines = [
            f"Model {self.name}: {self.variables:,} variables, {self.constraints:,} constraints",
            f"  totals substituted: {self.substituted:,}",
            f"  blocks: {self.blocks:,}, solved as {self.subproblems:,} subproblems"
            + (f"; {self.idle_blocks:,} more have no demand" if self.idle_blocks else ""),
            f"    {self.network_blocks:,} for the network kernel",
            *(f"    {count:,} for HiGHS, as {why}" for why, count in self.other_blocks.items()),
            f"  coupling rows: {len(self.coupling):,}" + (f" ({shown})" if shown else ""),
            f"  terms f(c.x): {self.terms:,}; convexity proved for "
            f"{self.terms - self.tested_terms:,} and tested numerically for {self.tested_terms:,}",
        ]
        if self.variable_demands:
            lines.append(
                f"  variable demand: {self.variable_demands:,} trips, with {self.origin_totals:,} origin totals"
            )
        if self.coupled_bounds:
            lines.append(f"  upper bounds on flows, held as coupling rows: {self.coupled_bounds:,}")
        if self.convex_rows:
            lines.append(f"  convex rows, held by their tangents: {self.convex_rows:,}")
        if self.joint_variables:
            known = (
                "proved" if self.convexity != "unknown" else "not established, so no bound is given"
            )
            lines.append(
                f"  joint function of {self.joint_variables:,} variables; convexity {known}"
            )
        lines += [
            f"  {'then' if i else 'solver'}: {name}, since {why}"
            for i, (name, why) in enumerate(self.solvers)
        ]
        return "\n".join(lines)


def analyze(model: Any, quiet: bool = False) -> Analysis:
    """Find the model's terms, blocks and coupling rows; print them unless `quiet`."""
    from pyomo_splt.blocks.highs.lp import release_threads  # These load numba; importing must not.
    from pyomo_splt.engine.choice import choose
    from pyomo_splt.plugin import recipes
    from pyomo_splt.plugin.chain import Chain
    from pyomo_splt.plugin.convex_rows import ConvexRows
    from pyomo_splt.plugin.objective.definitions import Definitions, NoDefinition
    from pyomo_splt.plugin.reading.clock import Clock
    from pyomo_splt.plugin.reading.conventions import TODAYS
    from pyomo_splt.plugin.reading.flatten import flatten
    from pyomo_splt.plugin.reading.polyhedron import Infeasible
    from pyomo_splt.plugin.verdicts import explain, is_infeasible, without_residues
    from pyomo_splt.solvers.protocol import Task

    quiet = switch(quiet, "quiet")
    convex_rows = 0
    try:
        linear = recipes.read(model, Clock())
    except NoDefinition:
        if not (rows := ConvexRows.find(flatten(model, Clock(), TODAYS, False))):
            raise
        rows.cut(np.clip(1.0, rows.typed.polyhedron.lower, rows.typed.polyhedron.upper))
        linear = Chain.of(rows.relaxed()).then(recipes.define)
        convex_rows = len(rows.rows)
    flat = linear.typed
    try:
        try:
            found = recipes.reduce(linear)
        except Infeasible as failure:
            linear = without_residues(linear, in_conflict=True)[0]
            if not failure.rows or is_infeasible(linear.flat, failure.rows):
                raise
            found = recipes.reduce(linear, recipes.Recipe.UNREDUCED)
    except Infeasible as failure:
        raise ModelError(f"model '{flat.name}' is infeasible: {explain(flat, failure)}") from None
    finally:
        release_threads()
    others: Counter[str] = Counter()
    for part in found.parts:
        if part.reason:
            others[part.reason] += part.members
    terms = found.terms
    joint = found.terms.joint
    convexity = "unknown" if joint and not joint.convex else "tested" if terms.tested else "proved"
    networks = [(p, p.block) for p in found.parts if isinstance(p.block, NetworkBlock)]
    beyond_arcs = (p.columns[len(block.graph.cost) :] for p, block in networks if block.trips)
    demands = sum(int((columns < len(flat.variables)).sum()) for columns in beyond_arcs)
    routed: list[Any] = found.problem.blocks[len(found.parts) :]
    analysis = Analysis(
        name=flat.name,
        variables=int((~flat.fixed).sum()),
        constraints=len(set(map(id, flat.constraints))),
        substituted=len(found.chain.defined)
        + sum(len(reduction.order) for reduction in linear.find(Definitions)),
        blocks=sum(part.members for part in found.parts) + len(routed),
        idle_blocks=found.idle,
        network_blocks=sum(part.members for part, _ in networks) + len(routed),
        other_blocks=dict(others),
        subproblems=len(found.problem.blocks),
        coupling=tuple(found.problem.coupling[i] for i in range(len(found.row_size))),
        terms=terms.split.count + sum(len(hidden.flow) for hidden in flat.hidden if hidden.weight),
        convexity=convexity,
        tested_terms=terms.tested,
        joint_variables=joint.size if joint else 0,
        variable_demands=demands + sum(len(b.trips.node) for b in routed if b.trips),
        origin_totals=sum(b.trips.hub != b.source for b in found.problem.networks if b.trips),
        coupled_bounds=len(found.cut.capped),
        convex_rows=convex_rows,
        solvers=tuple(candidate[:2] for candidate in choose(Task(found.problem, Options()))),
    )
    if not quiet:
        console.show(str(analysis))
    return analysis

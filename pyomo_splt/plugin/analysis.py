"""`analyze`: what the solver finds in a model, without solving it."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_splt.core import console
from pyomo_splt.core.budget import Stop
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.core.values import switch

# The modules that reduce a model load numba, which importing the package must not.
# So each function below imports those that it needs.
if TYPE_CHECKING:
    from pyomo_splt.plugin.by_rule.members import Members
    from pyomo_splt.plugin.chain import Chain
    from pyomo_splt.plugin.curved_model import CurvedModel
    from pyomo_splt.plugin.reading.flatten import FlatModel
    from pyomo_splt.plugin.structure import Structure

_SHOWN_ROWS = 5  # The most coupling rows that the printed report names.


@dataclass(frozen=True)
class Analysis:
    """What the solver finds in a model. ``analyze`` returns it, and ``str`` gives the printed report.

    Attributes
    ----------
    name : str
        The model's name.
    variables : int
        The variables that the active constraints and objective use, except those that are fixed.
    constraints : int
        The active constraints.
    substituted : int
        The variables that were replaced by their definitions.
    blocks : int
        The parts that are independent of one another, once the coupling rows are set aside.
    idle_blocks : int
        Further networks, which have no demand and so stay empty.
    network_blocks : int
        The blocks that the network kernel solves.
    other_blocks : dict of str to int
        For each reason why a block goes to HiGHS, the number of such blocks.
    subproblems : int
        The blocks as they are solved. There are fewer where tiny blocks are grouped, or where a
        linear program is solved whole.
    coupling : tuple of str
        The names of the coupling rows.
    terms : int
        The terms f(c·x) of the objective.
    convexity : str
        The weakest evidence for any part: ``"proved"``, ``"tested"`` or ``"unknown"``.
    tested_terms : int
        The terms whose convexity was only tested numerically.
    joint_variables : int
        The variables in the part of the objective that is no sum of terms.
    variable_demands : int
        The variables that the network kernel treats as trips.
    origin_totals : int
        The networks whose trips have a fixed sum.
    coupled_bounds : int
        The upper bounds within networks, which are held as coupling rows are.
    convex_rows : int
        The nonlinear inequalities. The barrier takes them with their curvature, or else relaxations
        hold them by their tangents. The other counts are then those of the first relaxation.
    solvers : tuple of (str, str)
        The solvers that the default options would try, in order, each with the reason for it.
    cut : str
        Which way of cutting the model into blocks won, and why.
    integers : int
        The integer variables that are not fixed. If there are any, the blocks and the later solvers
        are those of the continuous relaxation.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_splt
    >>> model = pyo.ConcreteModel()
    >>> model.flow = pyo.Var([1, 2], bounds=(0, None))
    >>> model.demand = pyo.Constraint(expr=model.flow[1] + model.flow[2] == 4)
    >>> model.cost = pyo.Objective(expr=model.flow[1] ** 2 + 3 * model.flow[2] ** 2)
    >>> analysis = pyomo_splt.analyze(model, quiet=True)
    >>> analysis.convexity, analysis.coupling
    ('proved', ())
    """

    name: str
    variables: int
    constraints: int
    substituted: int
    blocks: int
    idle_blocks: int
    network_blocks: int
    other_blocks: dict[str, int]
    subproblems: int
    coupling: tuple[str, ...]
    terms: int
    convexity: str
    tested_terms: int
    joint_variables: int
    variable_demands: int = 0
    origin_totals: int = 0
    coupled_bounds: int = 0
    convex_rows: int = 0
    solvers: tuple[tuple[str, str], ...] = ()
    cut: str = ""
    integers: int = 0
    _rows_in_barrier: bool = field(default=False, repr=False)

    def __str__(self) -> str:
        lines = [
            f"Model {self.name}: {self.variables:,} variables, {self.constraints:,} constraints",
            f"  totals substituted: {self.substituted:,}",
            *self._lines_on_blocks(),
            self._line_on_coupling(),
            f"  cut: {self.cut}",
            f"  terms f(c.x): {self.terms:,}; convexity proved for "
            f"{self.terms - self.tested_terms:,} and tested numerically for {self.tested_terms:,}",
            *self._lines_on_special_parts(),
        ]
        for place, (name, why) in enumerate(self.solvers):
            label = "solver" if place == 0 else "then"
            lines.append(f"  {label}: {name}, since {why}")
        return "\n".join(lines)

    def _lines_on_blocks(self) -> list[str]:
        if self._rows_in_barrier:
            return ["  blocks: 1, solved as one system"]
        heading = f"  blocks: {self.blocks:,}, solved as {self.subproblems:,} subproblems"
        if self.idle_blocks:
            heading += f"; {self.idle_blocks:,} more have no demand"
        lines = [heading, f"    {self.network_blocks:,} for the network kernel"]
        for why, count in self.other_blocks.items():
            lines.append(f"    {count:,} for HiGHS, as {why}")
        return lines

    def _line_on_coupling(self) -> str:
        line = f"  coupling rows: {len(self.coupling):,}"
        shown = ", ".join(self.coupling[:_SHOWN_ROWS])
        if len(self.coupling) > _SHOWN_ROWS:
            shown += ", ..."
        if shown:
            line += f" ({shown})"
        return line

    def _lines_on_special_parts(self) -> list[str]:
        """Describe the parts that only some models have."""
        lines = []
        if self.integers:
            lines.append(f"  integer variables: {self.integers:,}")
        if self.variable_demands:
            lines.append(
                f"  variable demand: {self.variable_demands:,} trips, "
                f"with {self.origin_totals:,} origin totals"
            )
        if self.coupled_bounds:
            lines.append(f"  upper bounds on flows, held as coupling rows: {self.coupled_bounds:,}")
        if self.convex_rows:
            how = "held by their tangents, in a sequence of relaxations"
            if self._rows_in_barrier:
                how = "in the barrier with their curvature"
            lines.append(f"  convex rows, {how}: {self.convex_rows:,}")
        if self.joint_variables:
            known = "proved"
            if self.convexity == "unknown":
                known = "not established, so no bound is given"
            lines.append(
                f"  joint function of {self.joint_variables:,} variables; convexity {known}"
            )
        return lines


def analyze(model: BlockData, quiet: bool = False) -> Analysis:
    """Find a model's terms, blocks and coupling rows, without solving it.

    Parameters
    ----------
    model : ConcreteModel or Block
        The model, which is left as it is.
    quiet : bool, default False
        If True, do not print the report.

    Returns
    -------
    Analysis
        The counts in the report, and the solvers that would be tried.

    Raises
    ------
    ModelError
        If the solver cannot solve a model of this kind, or the reductions show it to be infeasible.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_splt
    >>> model = pyo.ConcreteModel()
    >>> model.flow = pyo.Var([1, 2], bounds=(0, None))
    >>> model.demand = pyo.Constraint(expr=model.flow[1] + model.flow[2] == 4)
    >>> model.cost = pyo.Objective(expr=model.flow[1] ** 2 + 3 * model.flow[2] ** 2)
    >>> analysis = pyomo_splt.analyze(model, quiet=True)
    >>> analysis.variables, analysis.constraints, analysis.terms
    (2, 1, 2)
    """
    quiet = switch(quiet, "quiet")
    analysis = _analysis(model)
    if not quiet:
        console.show(str(analysis))
    return analysis


def _analysis(model: BlockData) -> Analysis:
    """Read the model. The blocks of any Blocks stay apart if they would in a solve."""
    from pyomo_splt.plugin.by_rule.reading import read_blocks
    from pyomo_splt.plugin.by_rule.reducing import NotApart
    from pyomo_splt.plugin.by_rule.solving import after_refusal
    from pyomo_splt.plugin.by_rule.written_out import WrittenOut
    from pyomo_splt.plugin.integers.writing_out import has_integers
    from pyomo_splt.plugin.objective.definitions import NoDefinition
    from pyomo_splt.plugin.objective.split import NotConvex
    from pyomo_splt.plugin.reading.clock import Clock, no_collection
    from pyomo_splt.plugin.reading.conventions import TODAYS
    from pyomo_splt.plugin.reading.flatten import flatten

    try:
        read_blocks(model, Options(), Clock(), lambda line: None)
    except Stop:  # With no time limit, only Ctrl-C stops the reading.
        raise KeyboardInterrupt from None
    with no_collection():
        typed = flatten(model, Clock(), TODAYS, False)
    _refuse_infeasible_blocks(typed)
    if has_integers(typed):
        return _with_integers(model, typed)
    try:
        return _of_model(typed)
    except (NotApart, NotConvex, NoDefinition) as reason:
        fallback = after_refusal(typed, reason) if typed.pooled else None
        if fallback is None:
            raise
        note = fallback.log.format(why=reason)
    analysis = _of_model(WrittenOut(typed).whole)
    return replace(analysis, cut=f"{analysis.cut}; {note}")


def _with_integers(model: BlockData, typed: "FlatModel") -> Analysis:
    """Describe an integer model by its relaxation, and refuse it if a solve would."""
    from pyomo_splt.blocks.highs.lp import release_threads
    from pyomo_splt.plugin import verdicts
    from pyomo_splt.plugin.integers.convex_model import ConvexModel
    from pyomo_splt.plugin.integers.search import ALGORITHM
    from pyomo_splt.plugin.integers.writing_out import explicit, with_blocks_written_out
    from pyomo_splt.plugin.reading.polyhedron import Infeasible

    if typed.pooled:
        typed = with_blocks_written_out(typed).whole
    flat = explicit(model, typed).flat
    try:
        ConvexModel(flat)
    except Infeasible as failure:
        why = verdicts.explain(flat, failure)
        raise ModelError(f"model '{typed.name}' is infeasible: {why}") from None
    finally:
        release_threads()
    relaxed = _of_model(typed)
    solvers = ((ALGORITHM, "some variables are integer"), *relaxed.solvers)
    return replace(relaxed, integers=len(typed.integers), solvers=solvers)


def _refuse_infeasible_blocks(outer: "FlatModel") -> None:
    """Analyse alone each block that seemed infeasible when it was read, so that a refusal has its key."""
    from pyomo_splt.plugin.by_rule.written_out import alone

    for pooled in outer.pooled:
        for key, block in pooled.blocks.items():
            if block.seems_infeasible:
                try:
                    _of_model(alone(block.typed.unpack(), pooled.name_of(key), outer.clock))
                except ModelError as refusal:
                    raise ModelError(f"{pooled.describe(key)}: {refusal}") from None


def _of_model(typed: "FlatModel") -> Analysis:
    """Meet the nonlinear rows as a solve does: as definitions, in the barrier, or by relaxations."""
    from pyomo_splt.plugin.chain import Chain
    from pyomo_splt.plugin.convex_rows import ConvexRows
    from pyomo_splt.plugin.curved_model import CurvedModel
    from pyomo_splt.plugin.objective.definitions import NoDefinition
    from pyomo_splt.plugin.steps import define

    try:
        linear = Chain.of(typed).then(define)
    except NoDefinition:
        curved = CurvedModel.find(typed)
        if curved is not None:
            return _in_barrier(curved)
        rows = ConvexRows.find(typed)
        if rows is None:
            raise
    else:
        return _of_linear_rows(linear, convex_rows=0)
    p = typed.polyhedron
    rows.cut(np.clip(1.0, p.lower, p.upper))
    return _of_linear_rows(Chain.of(rows.relaxed()).then(define), len(rows.rows))


def _of_linear_rows(linear: "Chain", convex_rows: int) -> Analysis:
    """Describe a model with linear rows only, in which tangents may stand for so many convex rows."""
    from pyomo_splt.plugin.flows.routing import Routing

    found = _reduce(linear)
    analysis = _describe(found, convex_rows)
    if isinstance(found, Routing):
        for members in found.members:
            analysis = _with_members(analysis, members)
    if found.is_whole_lp:
        return _with_unused_cut(analysis, found)
    return analysis


def _in_barrier(curved: "CurvedModel") -> Analysis:
    """Describe a model that the barrier takes as it was typed, with no substitution and no cut."""
    from pyomo_splt.plugin.curved_solve import IN_BARRIER

    typed = curved.typed
    _check_linear_rows(typed)
    parts = curved.objective_parts()
    return Analysis(
        name=typed.name,
        variables=int((~typed.fixed).sum()),
        constraints=len({id(constraint) for constraint in typed.constraints}),
        substituted=0,
        blocks=1,
        idle_blocks=0,
        network_blocks=0,
        other_blocks={},
        subproblems=1,
        coupling=(),
        terms=parts.terms,
        convexity="tested" if parts.tested_terms else "proved",
        tested_terms=parts.tested_terms,
        joint_variables=parts.joint_variables,
        convex_rows=len(typed.nonlinear),
        solvers=((IN_BARRIER.solver, IN_BARRIER.reason),),
        cut="none, since the barrier takes the whole model",
        _rows_in_barrier=True,
    )


def _check_linear_rows(typed: "FlatModel") -> None:
    """Raise a ModelError if the reductions show that the linear rows and the bounds conflict."""
    from pyomo_splt.plugin.chain import Chain
    from pyomo_splt.plugin.reading.nodes import Sum

    p = typed.polyhedron
    is_curved = np.isin(np.arange(len(p.row_lower)), list(typed.nonlinear))
    linear = replace(typed, polyhedron=p.only_rows(~is_curved), nonlinear={}, tree=Sum(0.0, ()))
    _reduce(Chain.of(linear))


def _reduce(linear: "Chain") -> "Structure":
    """Cut the model into blocks. A conflict that rounding may explain leaves the model unreduced."""
    from pyomo_splt.blocks.highs.lp import release_threads
    from pyomo_splt.plugin import recipes, verdicts
    from pyomo_splt.plugin.reading.polyhedron import Infeasible

    try:
        try:
            return recipes.reduce(linear)
        except Infeasible as failure:
            cleaned, _ = verdicts.without_residues(linear, in_conflict=True)
            if not failure.rows or verdicts.is_infeasible(cleaned.flat, failure.rows):
                raise
            return recipes.reduce(cleaned, recipes.Recipe.UNREDUCED)
    except Infeasible as failure:
        why = verdicts.explain(linear.typed, failure)
        raise ModelError(f"model '{linear.typed.name}' is infeasible: {why}") from None
    finally:
        release_threads()


def _describe(found: "Structure", convex_rows: int) -> Analysis:
    """Count what the reductions have found."""
    from pyomo_splt.engine.choice import choose
    from pyomo_splt.plugin.objective.definitions import Definitions
    from pyomo_splt.solvers.protocol import Task
    from pyomo_splt.traffic.components.component import instance_of

    flat = found.chain.typed
    problem = found.problem
    joint = found.terms.joint
    other_blocks: Counter[str] = Counter()
    for part in found.parts:
        if part.reason:
            other_blocks[part.reason] += part.members
    networks = sum(part.members for part in found.parts if isinstance(part.block, NetworkBlock))
    origins = sum(
        len(instance_of(hidden.flows).origins) for hidden in flat.hidden
    )  # Each is a block.
    defined = sum(len(definitions.order) for definitions in found.chain.find(Definitions))
    terms_of_flows = sum(len(hidden.flow) for hidden in flat.hidden if hidden.weight)
    candidates = choose(Task(problem, Options()))
    return Analysis(
        name=flat.name,
        variables=int((~flat.fixed).sum()),
        constraints=len({id(constraint) for constraint in flat.constraints}),
        substituted=len(found.chain.defined) + defined,
        blocks=sum(part.members for part in found.parts) + origins,
        idle_blocks=found.idle,
        network_blocks=networks + origins,
        other_blocks=dict(other_blocks),
        subproblems=len(problem.blocks),
        coupling=tuple(problem.coupling[i] for i in range(len(found.row_size))),
        terms=found.terms.split.count + terms_of_flows,
        convexity=_convexity(found),
        tested_terms=found.terms.tested,
        joint_variables=joint.size if joint else 0,
        variable_demands=_variable_demands(found),
        origin_totals=sum(
            block.trips.hub != block.source for block in problem.networks if block.trips
        ),
        coupled_bounds=len(found.cut.capped),
        convex_rows=convex_rows,
        solvers=tuple((candidate.solver, candidate.reason) for candidate in candidates),
        cut=found.why_cut,
    )


def _with_members(analysis: Analysis, members: "Members") -> Analysis:
    """Add the counts of the blocks of one Blocks, whose own variables replace the one for their cost."""
    read = members.pooled.blocks.values()
    counts = [block.counts for block in members.reduced]
    by_reason: Counter[str] = Counter()
    for reason, number in (kind for each in counts for kind in each.kinds):
        by_reason[reason] += number
    blocks = by_reason.total()
    networks = by_reason.pop("", 0)
    tested_terms = sum(each.tested_terms for each in counts)
    return replace(
        analysis,
        variables=analysis.variables - 1 + sum(block.variables for block in read),
        constraints=analysis.constraints + sum(block.constraints for block in read),
        substituted=analysis.substituted + sum(each.substituted for each in counts),
        blocks=analysis.blocks + blocks,
        idle_blocks=analysis.idle_blocks + sum(each.idle for each in counts),
        network_blocks=analysis.network_blocks + networks,
        other_blocks=dict(by_reason + Counter(analysis.other_blocks)),
        terms=analysis.terms + sum(each.terms for each in counts),
        tested_terms=analysis.tested_terms + tested_terms,
        convexity="tested" if tested_terms else analysis.convexity,
    )


def _with_unused_cut(analysis: Analysis, found: "Structure") -> Analysis:
    """Report the blocks and coupling rows of a linear program that is solved without being cut."""
    from pyomo_splt.plugin.cut_choice import UNCUT

    blocking, why = found.cuts().cheapest()
    coupling_rows = np.flatnonzero(blocking.coupled.linking).tolist()
    if not coupling_rows:
        return replace(analysis, cut=f"{UNCUT}, since no coupling rows would save work")
    blocks = sum(part.members for part in blocking.parts) - analysis.idle_blocks
    joined = blocks - analysis.network_blocks
    return replace(
        analysis,
        blocks=blocks,
        other_blocks={"a linear program of this size is solved whole": joined},
        coupling=tuple(found.row_name(row) for row in coupling_rows),
        cut=f"{why}; but the blocks are joined again for the solve",
    )


def _convexity(found: "Structure") -> str:
    """Name the weakest evidence of convexity that any part of the objective has."""
    joint = found.terms.joint
    if joint and not joint.convex:
        return "unknown"
    if found.terms.tested:
        return "tested"
    return "proved"


def _variable_demands(found: "Structure") -> int:
    """Count the model's variables that the network kernel treats as trips."""
    variables = len(found.chain.typed.variables)
    count = 0
    for part in found.parts:
        if isinstance(part.block, NetworkBlock) and part.block.trips:
            arcs = len(part.block.graph.cost)
            count += int((part.columns[arcs:] < variables).sum())  # Higher columns are slacks.
    for block in found.cut.further:
        if isinstance(block, NetworkBlock) and block.trips:
            count += len(block.trips.node)
    return count

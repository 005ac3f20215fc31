"""A Pyomo model as arrays and one objective tree. Nothing here alters the model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress
from operator import attrgetter

import numpy as np
from pyomo.core import Objective, minimize
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_splt.core.arrays import Flags, Floats, Ints
from pyomo_splt.core.errors import ModelError
from pyomo_splt.hiding import Hiding, owners
from pyomo_splt.plugin.by_rule import component as by_rule
from pyomo_splt.plugin.by_rule.pooled import Pooled
from pyomo_splt.plugin.reading.bounds import fixed_outside_bounds, read_bounds
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.reading.components import active_constraints, check_components
from pyomo_splt.plugin.reading.cones import divide_cones
from pyomo_splt.plugin.reading.conventions import Conventions
from pyomo_splt.plugin.reading.expressions import Reader
from pyomo_splt.plugin.reading.families import (
    families_of,
    read_objective,
    with_proved_families,
    without_families,
)
from pyomo_splt.plugin.reading.hidden import Hidden
from pyomo_splt.plugin.reading.nodes import Family, Linear, Node, Sources, Sum, variable_keys
from pyomo_splt.plugin.reading.polyhedron import Polyhedron
from pyomo_splt.plugin.reading.rows import Rows
from pyomo_splt.plugin.reading.stencil import Stencil
from pyomo_splt.traffic.components.flows import (
    VARIABLES,
    Flows,
    check_intact,
    guard_rows,
    members,
    own_cost,
    refresh,
    unexpanded,
)


@dataclass(eq=False)
class FlatModel:
    """Holds a model as a polyhedron and trees. Columns follow `variables`, and rows `constraints`."""

    name: str
    variables: list[VarData]
    column: dict[int, int]  # A variable's place, by its id.
    fixed: Flags  # By column.
    constraints: list[ConstraintData]
    polyhedron: Polyhedron
    objective: ObjectiveData  # The component, or None.
    sense: float  # 1 to minimise, -1 to maximise.
    tree: Node  # Of the objective.
    sources: Sources
    nonlinear: dict[int, list[tuple[float, Node]]]  # What rows hold beside their linear part.
    constants: Floats  # The size of the constants that were moved to each row's sides.
    logarithms: list[int]  # The columns whose logarithm is taken, alone or in a sum.
    notes: list[str]
    clock: Clock
    conventions: Conventions
    hidden: list[Hidden]  # One for each Flows.
    divisors: dict[int, Linear]  # For each row that is a rotated cone, what it was divided by.
    pooled: list[Pooled] = field(default_factory=list)  # One for each Blocks.
    stencil: Stencil | None = None  # Of the rows as typed, for the next reading of the model.
    # The columns of the integer variables that are not fixed.
    integers: Ints = field(default_factory=lambda: np.zeros(0, int))

    @property
    def components(self) -> list[Hiding]:
        """Each Flows, and then each Blocks."""
        flows: list[Hiding] = [hidden.flows for hidden in self.hidden]
        return flows + [pooled.component for pooled in self.pooled]

    @property
    def hides(self) -> bool:
        """Whether the model has a Flows or a Blocks."""
        return bool(self.hidden or self.pooled)

    @property
    def is_whole(self) -> bool:
        """Whether `tree` is all of the objective, and lacks no Flows' cost."""
        return not any(hidden.weight for hidden in self.hidden)

    def hidden_variables(self) -> Flags:
        """Flag the variables that the blocks of a Flows or a Blocks determine."""
        flags = np.zeros(len(self.variables), bool)
        for hidden in self.hidden:
            flags[hidden.on_links] = True
            flags[hidden.trips] = True
            flags[hidden.choice_cost] = True
        for pooled in self.pooled:
            flags[pooled.columns] = True
        return flags

    def curved_variables(self) -> Flags:
        """Flag the variables in the objective's nonlinear parts."""
        curved = np.zeros(len(self.variables), bool)
        keys: list[int] = []
        stack = [self.tree]
        while stack:
            node = stack.pop()
            if isinstance(node, Sum):
                stack += [child for _, child in node.parts]
            elif isinstance(node, Family):
                curved[node.columns] = True
            elif not isinstance(node, Linear):
                keys += variable_keys(node)
        curved[list(map(self.column.__getitem__, keys))] = True
        return curved


def flatten(
    model: BlockData,
    clock: Clock,
    conventions: Conventions,
    in_full: bool,
    outside: Sequence[Flows] = (),
    shared: Sequence[VarData] | None = None,
    stencil: Stencil | None = None,
) -> FlatModel:
    """Read a model's active objective, constraints and variables.

    Unless `in_full`, a Flows' cost that is simply added to the objective is not read term by term.
    A Flows defines its variables, so one that lies `outside` the model counts if the model uses them.
    The blocks of any Blocks must have been read.

    For one of those blocks, `shared` lists the variables in its shares, which get columns in any case. Nothing
    outside such a block is sought.

    The `stencil` of an earlier reading spares the walk through the rows, if it still fits them.
    """
    check_components(model)
    reader = Reader(clock)
    objective = _active_objective(model)
    sense = 1.0 if objective is None or objective.sense == minimize else -1.0
    hiding = [*unexpanded(model), *outside]
    for flows in hiding:
        refresh(flows)

    costs = [own_cost(flows) for flows in hiding]
    if not in_full:
        reader.held = {id(cost): 0.0 for cost in costs if cost is not None}
    tree = _objective_tree(reader, objective, conventions)
    weights = [sense * reader.held.get(id(cost), 0.0) for cost in costs]
    reader.held = {}
    if not all(0 <= weight < np.inf for weight in weights):
        return flatten(model, clock, conventions, True, outside, shared)

    all_blocks = by_rule.unexpanded(model)
    guards = [row for flows in hiding for row in guard_rows(flows)]
    guards += [blocks.needs_splt_expand for blocks in all_blocks]
    constraints = active_constraints(model, guards)
    nonlinear = {}
    if stencil is None or not stencil.fits(constraints):
        walked = Rows(reader, constraints, conventions)
        stencil = walked.stencil()
        nonlinear = walked.nonlinear
    rows = stencil.fill(reader, conventions.infinity)
    matrix = rows.matrix
    variables = stencil.variables.copy()
    column = stencil.column.copy()
    _add_columns(reader.variables.values(), variables, column)  # Those that only trees hold.
    used = owners([*variables, *reader.fixed.values()]) if shared is None else []
    _refuse_outside(used, all_blocks, model)
    further = [flows for flows in used if isinstance(flows, Flows) and flows not in hiding]
    if further:
        return flatten(model, clock, conventions, in_full, [*outside, *further], shared)

    notes = _idle_turn_penalties(hiding, weights, column)
    notes += _unused_costs(all_blocks, column)
    # Each variable of a Flows or a Blocks gets a column, even if the model does not use it.
    for flows in hiding:
        check_intact(flows, cost_is_used=id(own_cost(flows)) in reader.entered)
        _add_columns(members(flows, *VARIABLES), variables, column)
    for blocks in all_blocks:
        _add_columns(by_rule.variables_of(blocks), variables, column)
    _add_columns(shared or (), variables, column)
    matrix.resize((len(constraints), len(variables)))

    fixed = np.fromiter(map(attrgetter("fixed"), variables), bool, len(variables))
    lower, upper, integers = read_bounds(reader, variables, fixed, conventions.infinity)
    fixed_columns = {id(variable): variable for variable in compress(variables, fixed.tolist())}
    notes += fixed_outside_bounds((reader.fixed | fixed_columns).values())
    hidden = [
        Hidden.of(flows, weight, column) for flows, weight in zip(hiding, weights, strict=True)
    ]
    pooled = [Pooled.of(blocks, column, lower, upper) for blocks in all_blocks]
    for each in pooled:
        each.narrow(lower, upper)
        notes += each.notes()
    if nonlinear:  # What such rows define is put into the tree, node by node.
        tree = without_families(tree)
    tree = with_proved_families(tree, column, sense, lower, upper)
    polyhedron = Polyhedron(matrix, rows.lower, rows.upper, lower, upper)
    polyhedron, divisors = divide_cones(polyhedron, nonlinear, column, reader.sources)
    return FlatModel(
        name=model.name,
        variables=variables,
        column=column,
        fixed=fixed,
        constraints=constraints,
        polyhedron=polyhedron,
        objective=objective,
        sense=sense,
        tree=tree,
        sources=reader.sources,
        nonlinear=nonlinear,
        constants=rows.constants,
        logarithms=_logarithm_columns(reader, tree, column),
        notes=notes,
        clock=clock,
        conventions=conventions,
        hidden=hidden,
        divisors=divisors,
        pooled=pooled,
        stencil=stencil,
        integers=integers,
    )


def _add_columns(
    wanted: Iterable[VarData], variables: list[VarData], column: dict[int, int]
) -> None:
    """Give the next columns to those of the wanted variables that have none."""
    for variable in wanted:
        if id(variable) not in column:
            column[id(variable)] = len(variables)
            variables.append(variable)


def _refuse_outside(used: list[Hiding], inside: list[by_rule.Blocks], model: BlockData) -> None:
    """Refuse a model that uses the totals of a Blocks that is no part of it."""
    for component in used:
        if isinstance(component, by_rule.Blocks) and component not in inside:
            raise ModelError(
                f"'{model.name}' uses Blocks '{component.name}', which lies outside it; "
                "solve a model that holds both"
            )


def _unused_costs(all_blocks: list[by_rule.Blocks], column: dict[int, int]) -> list[str]:
    """Return a note for each Blocks whose blocks have costs that the model does not use."""
    return [
        f"the Objectives in the blocks of '{blocks.name}' have no effect, as the model does not use "
        f"'{blocks.name}.cost'"
        for blocks in all_blocks
        if id(by_rule.variables_of(blocks)[-1]) not in column
        and any(block.has_cost for block in by_rule.read_blocks_of(blocks).values())
    ]


def _active_objective(model: BlockData) -> ObjectiveData | None:
    """Return the model's active objective if it has one, and refuse a model that has several."""
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        names = " and ".join(f"'{objective.name}'" for objective in objectives[:2])
        raise ModelError(f"Objectives {names} are both active; deactivate all but one")
    return objectives[0] if objectives else None


def _objective_tree(
    reader: Reader, objective: ObjectiveData | None, conventions: Conventions
) -> Node:
    if objective is None:
        return Linear(0.0, {})
    if conventions.families:
        return read_objective(reader, objective)
    return reader.read(objective.expr, objective)


def _idle_turn_penalties(
    hiding: list[Flows], weights: list[float], column: dict[int, int]
) -> list[str]:
    """Return a note for each Flows whose turn penalties the model does not use."""
    return [
        f"the turn penalties of '{flows.name}' have no effect, as the model uses neither its "
        "cost nor its turn_time"
        for flows, weight in zip(hiding, weights, strict=True)
        if not weight and any(id(time) not in column for time in members(flows, "turn_time"))
    ]


def _logarithm_columns(reader: Reader, tree: Node, column: dict[int, int]) -> list[int]:
    """Return the columns of the variables x in log(c·x), in ordinary nodes and in families."""
    columns = [column[key] for key in reader.logarithms]
    for family in families_of(tree):
        expansion = family.expansion
        if expansion.has_logarithm:
            columns += family.columns[(expansion.shift == 0) & (expansion.scale > 0)].tolist()
    return columns

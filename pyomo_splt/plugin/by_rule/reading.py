"""Reading the blocks that have not been read yet. Each is built, read, reduced and dropped in turn."""

import time
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_splt.cluster.executor import Supplies
from pyomo_splt.core.budget import Budget, Deadline
from pyomo_splt.core.errors import ModelError, OutOfTime
from pyomo_splt.core.options import Options
from pyomo_splt.core.problem import NetworkBlock
from pyomo_splt.plugin import recipes
from pyomo_splt.plugin.by_rule.building import Builder, Built, one_block_at_a_time
from pyomo_splt.plugin.by_rule.component import Blocks, builder_of, keep, unexpanded, unread_keys
from pyomo_splt.plugin.by_rule.farming import Job, replies
from pyomo_splt.plugin.by_rule.kept import ReadBlock
from pyomo_splt.plugin.by_rule.packing import Packed
from pyomo_splt.plugin.by_rule.reducing import NotApart, Reducing, finish_together, only_copy
from pyomo_splt.plugin.by_rule.rules import INTO_OUTER_MODEL, component_in_reach
from pyomo_splt.plugin.by_rule.shares import Reach
from pyomo_splt.plugin.chain import Chain
from pyomo_splt.plugin.convex_rows import ConvexRows
from pyomo_splt.plugin.objective.definitions import NoDefinition
from pyomo_splt.plugin.objective.split import NotConvex
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.reading.flatten import FlatModel
from pyomo_splt.plugin.reading.polyhedron import Infeasible
from pyomo_splt.plugin.steps import define


def read_blocks(
    model: BlockData, options: Options, clock: Clock, write: Callable[[str], None]
) -> None:
    """Read the unread blocks of each `Blocks`. A limit or Ctrl-C raises a `Stop`, and what was read is kept."""
    budget = Budget(clock.reading.left)
    with budget.catching_interrupts():
        for component in unexpanded(model):
            keys = unread_keys(component)
            if keys:
                began = time.perf_counter()
                _read(component, keys, options, budget)
                where = "on workers" if options.has_cluster else "in this process"
                seconds = time.perf_counter() - began
                write(f"read {len(keys):,} blocks of '{component.name}' {where} in {seconds:.2f} s")


def _read(component: Blocks, keys: list[Hashable], options: Options, budget: Budget) -> None:
    builder = builder_of(component)
    outer = component.model()
    reached = component_in_reach(builder.rule, outer)
    if reached is not None:
        what = "the model itself" if reached is outer else f"'{reached.name}'"
        raise ModelError(f"{builder.describe(keys[0])}: its rule uses {what}. {INTO_OUTER_MODEL}")

    job = Job(_read_run, "build", builder, outer, f"the rule of '{component.name}'")
    for run, blocks in replies(job, keys, options, budget):
        _share_graphs(blocks)
        keep(component, dict(zip(run, blocks, strict=False)))
    if unread_keys(component):  # A task has ended early, at its deadline.
        budget.check()
        raise OutOfTime


def _share_graphs(blocks: list[ReadBlock]) -> None:
    """Give the blocks of one reply the equal graphs of earlier replies."""
    parts = [part for block in blocks if block.reduced for part in block.reduced.parts]
    networks = [part for part in parts if isinstance(part, NetworkBlock)]
    known = {graph: only_copy(graph) for graph in {network.graph for network in networks}}
    for network in networks:
        network.graph = known[network.graph]


def _read_run(supplies: Supplies, keys: Sequence[Hashable], deadline: Deadline) -> list[ReadBlock]:
    """Read the blocks of these keys, or as many of the first as the deadline allows."""
    builder: Builder = supplies.state
    blocks = []
    unfinished: dict[ReadBlock, Reducing] = {}
    reducing = None
    with suppress(OutOfTime):
        for key in keys:
            deadline.check()
            with one_block_at_a_time(), builder.naming(key):
                block, reducing = _read_one(builder.build(key, Clock(deadline.left)), reducing)
            blocks.append(block)
            if reducing is not None:
                unfinished[block] = reducing
    for block, reduced in zip(unfinished, finish_together(list(unfinished.values())), strict=True):
        block.reduced = reduced
    return blocks


def _read_one(built: Built, previous: Reducing | None) -> tuple[ReadBlock, Reducing | None]:
    typed = built.typed
    reducing = None
    why_not_apart = ""
    seems_infeasible = False
    try:
        reducing = _reducing(built, previous)
    except NotApart as why:
        why_not_apart = str(why)
    except Infeasible:
        why_not_apart = "has rows that conflict by no more than rounding"
        seems_infeasible = True

    reach = reducing.reach if reducing else Reach.of(typed.shares, typed.polyhedron)
    if typed.curved_cost.parts:
        reach.least[-1] = -np.inf
        reach.most[-1] = np.inf
        reach.has_negative_part[-1] = True
    block = ReadBlock(
        typed=Packed(typed),
        digest=typed.digest(),
        reach=Packed(reach),
        variables=int((~typed.fixed).sum()),
        constraints=len(typed.constants),
        has_cost=built.flat.objective is not None,
        has_integers=len(typed.integers) > 0,
        notes=built.flat.notes,
        why_not_apart=why_not_apart,
        seems_infeasible=seems_infeasible,
    )
    built.block.clear()  # Counting references then frees most of it, which is quicker than the collector.
    return block, reducing


def _reducing(built: Built, previous: Reducing | None) -> Reducing:
    """Reduce a block. Raise `NotApart` only for one that is accepted as a model of its own."""
    try:
        return Reducing(built.curved, built.typed.shares, previous=previous)
    except NotConvex:
        _refuse_unless_accepted(built.flat)
        raise NotApart("has a cost that is convex only by its equalities") from None
    except NotApart:
        _refuse_unless_accepted(built.flat)
        raise


def _refuse_unless_accepted(flat: FlatModel) -> None:
    """Raise the refusal that a solve of this block alone would, while its expressions can still be quoted."""
    try:
        linear = Chain.of(flat).then(define)
    except NoDefinition:
        rows = ConvexRows.find(flat)
        if rows is None:
            raise
        linear = Chain.of(rows.relaxed()).then(define)
    recipes.reduce(linear, recipes.Recipe.JOINED)

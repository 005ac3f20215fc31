"""The last check of each block, against its arrays as they were first read. It runs where the blocks were built.

Only sums come back. The outer model's check compares them with its totals, and adds up the residuals.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from pyomo_splt.cluster.executor import Supplies
from pyomo_splt.core.budget import Budget, Deadline
from pyomo_splt.core.errors import ClusterError
from pyomo_splt.core.options import Options
from pyomo_splt.core.solution import Solution
from pyomo_splt.plugin.by_rule.farming import Job, replies
from pyomo_splt.plugin.by_rule.pooled import Pooled
from pyomo_splt.plugin.by_rule.values import BlocksResult, InParts
from pyomo_splt.plugin.check.blocks import BlocksAudit
from pyomo_splt.plugin.check.optimality import Answer, LastCheck
from pyomo_splt.plugin.reading.clock import Clock


class _Block(NamedTuple):
    name: str
    values: InParts


def audit_blocks(
    pooled: Pooled, result: BlocksResult, options: Options, solution: Solution
) -> BlocksAudit:
    """Check every block of a result that the engine's `solution` has given."""
    tolerance = options.tolerance(solution.objective or 0.0)
    blocks = [_Block(pooled.name_of(key), values) for key, values in result.values.items()]
    job = Job(_audit_run, "check", tolerance, None, "the last check")
    try:
        audits = [audit for _, audit in replies(job, blocks, options, Budget(None))]
    except ClusterError:  # A cluster that is lost by now must not cost the solution.
        if not options.has_cluster:
            raise
        here = replace(options, workers=0, scheduler=None)
        return audit_blocks(pooled, result, here, solution)
    assert result.prices is not None
    nothing = np.zeros(len(pooled.columns))
    return reduce(BlocksAudit.plus, audits, BlocksAudit(nothing, nothing))._replace(
        prices=result.prices
    )


def _audit_run(supplies: Supplies, run: Sequence[_Block], deadline: Deadline) -> BlocksAudit:
    return reduce(BlocksAudit.plus, (_audit(block, supplies.state) for block in run))


def _audit(block: _Block, tolerance: float) -> BlocksAudit:
    typed, (x, duals), scale = block.values.worked_out()
    prices = block.values.prices
    flat = typed.as_model(block.name, Clock(), weight=float(prices[-1]))
    check = LastCheck(flat, Answer(x, scale, 0.0), block.values.feasibility_tol)

    shares, constant = typed.shares
    cost = check.slopes.figures(typed.curved_cost)
    sums = shares @ x + constant
    sums[-1] += cost.value
    sizes = abs(shares) @ check.size + np.abs(constant)
    sizes[-1] += cost.size
    audit = BlocksAudit(sums, sizes, check.breach())
    if duals is None:
        return audit
    row_duals, _ = duals
    found = check.as_block(row_duals, shares.T @ prices, tolerance)
    return audit._replace(residual=found)

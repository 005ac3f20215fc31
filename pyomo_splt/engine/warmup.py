"""Loading the master's kernels before the clock starts."""

from functools import cache

from pyomo_splt.blocks.warmup import rehearse
from pyomo_splt.core import moves
from pyomo_splt.core.arrays import floats
from pyomo_splt.core.evaluate import best_step, evaluate, totals_at
from pyomo_splt.sweep.rounds import Descent, Sweep


@cache
def load_kernels(subsolver: str) -> None:
    terms, proposal = rehearse(subsolver)
    assert proposal.moves is not None and proposal.point is not None
    t = floats([1.0, 0.0])
    evaluate(terms, t, True)
    best_step(terms, t, t, 0.0, 1.0)
    own, descent = proposal.moves, Descent(proposal.moves, terms, totals_at(terms, t), 1.0)
    moves.read_values(own.box, own.slot, proposal.point.value)
    Sweep(0, networks=True, quick=True).run(descent, 0.0, -1.0, -1.0)
    moves.write_values(own.box, own.slot, proposal.point.value.copy())

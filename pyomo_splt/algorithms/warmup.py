"""Loading the master's kernels before the clock starts."""

from functools import cache

from pyomo_splt.algorithms.sweep import Sweep
from pyomo_splt.blocks.warmup import rehearse
from pyomo_splt.core.arrays import floats
from pyomo_splt.core.evaluate import evaluate, totals_at


@cache
def load_kernels(subsolver: str) -> None:
    terms, proposal = rehearse(subsolver)
    assert proposal.moves is not None
    t = floats([1.0, 0.0])
    evaluate(terms, t, True)
    Sweep(0, networks=True).run(proposal.moves, terms, totals_at(terms, t), 0.0, -1.0, 1.0)

"""Loading the kernels before the clock starts.

On a first run, where there is a second core, another process compiles the sweep's kernels into the cache
while this one compiles the blocks'. It runs this module.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np

from pyomo_splt.blocks import move_kernel
from pyomo_splt.blocks.mover import Survey
from pyomo_splt.cluster.threads import cores, start_module
from pyomo_splt.cluster.waiting import wait_for_exit
from pyomo_splt.core import jit, moves
from pyomo_splt.core.arrays import Sparse
from pyomo_splt.core.evaluate import best_step, evaluate, rise
from pyomo_splt.core.terms import power_terms
from pyomo_splt.solvers.decomposition.sweep import box_qp
from pyomo_splt.solvers.decomposition.sweep.descent import Descent
from pyomo_splt.solvers.decomposition.sweep.effects import Effects


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """The caller loads the blocks' kernels inside. The sweep's are loaded at the end, even if the helper fails."""
    helper = None
    with ExitStack() as stack:
        is_python = Path(sys.executable or "").name.startswith("python")  # Not so inside a GIS.
        may_help = is_python and cores() > 1 and not box_qp.minimise.signatures
        if may_help and jit.awaits_compiling(box_qp.minimise):
            with suppress(OSError):
                helper = start_module(__name__, stderr=subprocess.DEVNULL)
                stack.callback(wait_for_exit, helper)
                stack.callback(helper.kill)  # It still runs only after an error or Ctrl-C.
        yield
        if helper:
            wait_for_exit(helper)
    _rehearse_sweep()


@cache
def _rehearse_sweep() -> None:
    """One move between two variables, from the kernels that the blocks need first to the master's."""
    terms = power_terms([1.0, 1.5], 1.0)
    t = np.ones(2)
    both = Sparse.single([0, 1], [1, -1])
    rise(terms, t, t, 1.0, 0)
    kept = moves.collect(both, both, np.zeros(1), 2, 2)
    moves.read_values(kept.box, kept.slot, t)
    room = move_kernel.find_room(kept, 1.0)
    keys = move_kernel.effect_keys(kept.effect, kept.linear)
    move_kernel.share_out(kept, np.zeros(1), 1.0, 1)
    move_kernel.advance(kept.box, t, 0.0)
    moves.write_values(kept.box, kept.slot, t.copy())
    evaluate(terms, t, True)
    best_step(terms, t, t, 0.0, 1.0)
    effects = Effects.of([Survey(keys, np.arange(1), kept.effect, kept.linear, room)] * 2, None)
    descent = Descent(effects.effect, effects.linear, terms)
    descent.restart(t, room)
    descent.coordinate_pass()
    descent.left()
    descent.newton_step(0.0, 0.0, 1)
    effects.split(descent.z, room.repeat(2, axis=1))


if __name__ == "__main__":
    _rehearse_sweep()

"""Loading the kernels before the clock starts.

On a first run, where there is a second core, another process compiles the sweep's kernels into the cache
while this one compiles the blocks'. That process runs this module.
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
    """Load the sweep's kernels once the `with` block, which loads the blocks' kernels, has ended.

    A helper process may compile them meanwhile. If the helper fails, this process compiles them.
    """
    helper = None
    with ExitStack() as stack:
        if _helper_would_pay():
            with suppress(OSError):
                helper = start_module(__name__, stderr=subprocess.DEVNULL)
                stack.callback(wait_for_exit, helper)
                stack.callback(helper.kill)  # The helper still runs only after an error or Ctrl-C.
        yield
        if helper:
            wait_for_exit(helper)
    _rehearse_sweep()


def _helper_would_pay() -> bool:
    """Return whether the sweep's kernels need compiling, and a second process could do that."""
    is_python = Path(sys.executable or "").name.startswith("python")  # Not so inside a GIS.
    is_loaded = bool(box_qp.minimise.signatures)
    return is_python and cores() > 1 and not is_loaded and jit.awaits_compiling(box_qp.minimise)


@cache
def _rehearse_sweep() -> None:
    """Call each kernel of the sweep on one move between two variables, which loads or compiles it."""
    terms = power_terms([1.0, 1.5], 1.0)
    t = np.ones(2)
    both = Sparse.single([0, 1], [1, -1])

    # The blocks need these kernels too, so they come first.
    rise(terms, t, t, 1.0, 0)
    kept = moves.collect(both, both, np.zeros(1), 2, 2)
    moves.read_values(kept.box, kept.slot, t)
    room = move_kernel.find_room(kept, 1.0)
    keys = move_kernel.effect_keys(kept.effect, kept.linear)
    move_kernel.share_out(kept, np.zeros(1), 1.0, 1)
    move_kernel.advance(kept.box, t, 0.0)
    moves.write_values(kept.box, kept.slot, t.copy())

    # Only the master needs the rest.
    evaluate(terms, t, True)
    best_step(terms, t, t, 0.0, 1.0)
    survey = Survey(keys, np.arange(1), kept.effect, kept.linear, room)
    effects = Effects.of([survey, survey], None)
    descent = Descent(effects.effect, effects.linear, terms)
    descent.restart(t, room)
    descent.coordinate_pass()
    descent.left()
    descent.newton_step(0.0, 0.0, 1)
    effects.split(descent.z, room.repeat(2, axis=1))


if __name__ == "__main__":
    _rehearse_sweep()

"""Loading the master's kernels before the clock starts."""

from functools import cache

from pyomo_splt.blocks.warmup import rehearse
from pyomo_splt.core.evaluate import best_step, evaluate, rise
from pyomo_splt.sweep.descent import Descent
from pyomo_splt.sweep.effects import Effects


@cache
def load_kernels(subsolver: str) -> None:
    terms, t, survey = rehearse(subsolver)
    evaluate(terms, t, True)
    best_step(terms, t, t, 0.0, 1.0)
    rise(terms, t, t, 1.0, 0)
    effects = Effects.of([survey, survey], None)
    descent = Descent(effects.effect, effects.linear, terms, t < 0)
    descent.restart(t, survey.room)
    descent.coordinate_pass()
    descent.left()
    descent.newton_step(0.0, 0.0, 1)
    effects.split(descent.z, survey.room.repeat(2, axis=1))

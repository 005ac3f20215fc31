"""The move sweep: minimise the true objective over all blocks' moves at once.

The batches report the distinct effects of their moves, with the room along each. The master descends
within that room, and the batches share the step out among their moves. Moves of one block may need the
same room, so a batch can fall short. It then reports what it achieved and the room that is left, and the
master goes on from there. A shortfall can throw stiff terms out of balance, so the objective may rise
until the next exchange restores it; the sweep as a whole never raises it.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.mover import Mover
from pyomo_splt.blocks.resident import Call
from pyomo_splt.core.arrays import Floats, dot
from pyomo_splt.core.evaluate import best_step
from pyomo_splt.core.products import combine
from pyomo_splt.solvers.decomposition.steps import Steps
from pyomo_splt.solvers.decomposition.sweep.descent import Descent
from pyomo_splt.solvers.decomposition.sweep.effects import Effects
from pyomo_splt.solvers.decomposition.sweep.effort import Effort
from pyomo_splt.solvers.decomposition.sweep.multipliers import CouplingRows, find_multipliers
from pyomo_splt.solvers.master.state import State

_EXCHANGES = 12
_ROUNDS = 30  # Of a coordinate pass and a Newton step, in one exchange.
_KEPT_GAIN = 0.5  # A step that realises less of its gain than this is only provisional.


class _Position(NamedTuple):
    t: Floats  # Of the descent's terms.
    prices: Floats
    linear: float


class Sweep:
    def __init__(self, steps: Steps, effort: Effort, coupling: CouplingRows | None) -> None:
        """Given `coupling`, the sweep updates its multipliers too."""
        self._steps = steps
        self.state = steps.state
        self.effort = effort
        self.coupling = coupling
        self._effects: Effects | None = None  # Those that workers need not describe again.
        self._last: Exchanges | None = None

    @property
    def survey(self) -> tuple[float, bool]:
        """The arguments of the next one."""
        return self.state.reach, self._effects is not None

    def run(self, gap: float, magnitude: float, floor: float) -> float:
        """Close most of `gap`, or all but `floor` if that costs little. Returns what is left."""
        state = self.state
        effort = self.effort
        if not state.moves:
            return 0.0
        batches = sorted(state.moves)
        sent = self._steps.surveys
        self._steps.surveys = {}
        if sent.keys() >= state.moves.keys():
            surveys = [sent[batch] for batch in batches]
        else:
            reach, brief = self.survey
            surveys = state.dispatch.from_each(batches, Call(Mover.survey, reach, brief))
        effects = Effects.of(surveys, self._effects)
        # After a lost or a skipped survey, a batch may name effects that the master has never seen.
        self._effects = effects if state.pool.workers and (effects.group >= 0).all() else None
        room = np.hstack([survey.room for survey in surveys])
        self._last = exchanges = Exchanges(state, effects, room)
        effort.begin(gap, magnitude, floor, len(effects.effect.idx), sum(state.moves.values()))
        if self.coupling is not None:
            find_multipliers(exchanges.descent, self.coupling, effort.goal, not state.trips.vary)
        lefts = []
        for _ in range(_EXCHANGES):
            self._descend(exchanges.descent)
            fitted = exchanges.take_step()
            lefts.append(exchanges.descent.left())
            effort.spend_on_exchange(tasks=state.pool.workers)
            if fitted or (exchanges.fallback is None and effort.is_enough(lefts)):
                break
        exchanges.settle()
        effort.note_end(lefts[-1])
        return lefts[-1]

    def rerouting(self) -> "Exchanges | None":
        """The last sweep's moves, if the batches still have them."""
        last = self._last
        self._last = None
        return last if last and last.batches == sorted(self.state.moves) else None

    def _descend(self, descent: Descent) -> None:
        effort = self.effort
        lefts = []
        for _ in range(_ROUNDS):
            descent.coordinate_pass()
            lefts.append(descent.left())
            effort.spend_on_round()
            if effort.is_enough(lefts):
                return
            used = descent.newton_step(lefts[-1], effort.wanted, effort.iterations)
            effort.spend_on_iterations(used)


class Exchanges:
    """The conversation of one sweep."""

    def __init__(self, state: State, effects: Effects, room: Floats) -> None:
        self.state = state
        self.effects = effects
        self.batches = sorted(state.moves)
        self.descent = Descent(effects.effect, effects.linear, state.terms)
        self.fallback: _Position | None = None  # Where the provisional steps began.
        self._restart(room)

    def take_step(self) -> bool:
        """Have the batches take the descent's step. Returns whether they took all of it."""
        state = self.state
        effects = self.effects
        descent = self.descent
        parts = zip(self.batches, effects.split(descent.z, self._room), strict=True)
        anew = self.fallback is None
        work = {batch: Call(Mover.share, part, state.reach, anew) for batch, part in parts}
        achieved, rooms = zip(*state.dispatch.exchange(work), strict=True)
        z = effects.total(np.concatenate(achieved))
        t = descent.origin
        change = combine(descent.effect, z, len(t))
        linear = dot(effects.linear, z)
        fitted = bool((np.abs(z - descent.z) <= 1e-9 * np.abs(z)).all())
        start = self.fallback or _Position(t, self._prices, state.linear)
        paid = state.linear - start.linear
        aim = descent.at
        hoped = 0.5 * dot(start.prices + aim.g, aim.t - start.t) + dot(effects.linear, descent.z)
        self._move(change, linear)
        self._restart(np.hstack(rooms))
        if self.fallback or not fitted:
            actual = linear + descent.rise_from(start.t, start.prices)
            poor = actual + paid > min(_KEPT_GAIN * (hoped + paid), 0.0)
            self.fallback = start if poor else None
        return fitted

    def answer(
        self, change: Floats, curvature: Floats, linear: bool
    ) -> tuple[Floats, Floats, float]:
        """`Descent.answer`, over all terms. Also returns its change of the totals and of the linear cost."""
        descent = self.descent
        offset = np.zeros(len(change))
        z = descent.answer(change[descent.term], curvature[descent.term], linear)
        offset[descent.term] = combine(descent.effect, z, len(descent.term))
        return z, offset, dot(descent.linear, z)

    def go(self, z: Floats) -> None:
        """Take a step that was found elsewhere, as far as there is room."""
        self._restart(self._room)
        self.descent.z = z
        self.fallback = None
        self.take_step()

    def settle(self) -> None:
        """If the last steps are still provisional, keep the best part of them."""
        state = self.state
        start = self.fallback
        if start is not None:
            change = self.descent.origin - start.t
            linear = state.linear - start.linear
            fraction = best_step(self.descent.terms, start.t, change, linear, 1.0)
            self._move((fraction - 1) * change, (fraction - 1) * linear)
            for batch in self.batches:
                state.dispatch.tell(batch, Call(Mover.retreat, fraction))

    def _move(self, change: Floats, linear: float) -> None:
        state = self.state
        state.t = state.t.copy()
        state.linear = state.linear + linear
        state.t[self.descent.term] += change

    def _restart(self, room: Floats) -> None:
        self._room = room
        self.descent.restart(self.state.t, np.array([self.effects.total(side) for side in room]))
        self._prices = self.descent.at.g.copy()

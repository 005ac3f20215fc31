"""The move sweep: minimise the true objective over all blocks' moves at once.

The batches report the distinct effects of their moves, with the room along each. The master descends
within that room, and the batches share the step out among their moves. Moves of one block may need the
same room, so a batch can fall short. It then reports what it achieved and the room that is left, and the
master goes on from there. No exchange raises the objective.
"""

from functools import partial

import numpy as np

from pyomo_splt.core.arrays import Floats, dot
from pyomo_splt.core.evaluate import best_step, rise, totals_at
from pyomo_splt.core.products import combine
from pyomo_splt.methods.state import State
from pyomo_splt.sweep.descent import Descent
from pyomo_splt.sweep.effects import Effects
from pyomo_splt.sweep.effort import Effort

_EXCHANGES = 12
_ROUNDS = 30  # Of a coordinate pass and a Newton step, in one exchange.
_NEWTON_SHARE = 0.05  # A Newton step need not leave less than this share of what it finds.
_KEPT_GAIN = (
    0.5  # A step that the batches realise with less than this share of its gain is shortened.
)


class Sweep:
    def __init__(self, state: State, effort: Effort) -> None:
        self.state, self.effort = state, effort
        self._effects: Effects | None = None

    def run(self, gap: float, magnitude: float, floor: float) -> float:
        """Close most of `gap`, or all but `floor` if that costs little. Returns what is left."""
        state, effort, batches = self.state, self.effort, sorted(self.state.moves)
        if not batches:
            return 0.0
        brief = state.pool.workers > 0
        surveys = state.from_each(batches, "survey", state.reach, brief)
        self._effects = effects = Effects.of(surveys, self._effects if brief else None)
        room = np.hstack([survey.room for survey in surveys])
        descent = Descent(effects.effect, effects.linear, state.terms, *self._position(room))
        effort.begin(gap, magnitude, floor, len(effects.effect.idx), sum(state.moves.values()))
        lefts, cramped = [], False
        for _ in range(_EXCHANGES):
            self._descend(descent)
            room, fitted = self._exchange(batches, descent, room)
            descent.restart(*self._position(room))
            lefts.append(descent.left())
            effort.spend_on_exchange()
            cramped |= not fitted
            if fitted or effort.is_enough(lefts):
                break
        if allowance := effort.interior_allowance(lefts[-1], cramped):
            from pyomo_splt.sweep.interior import interior_step  # It loads SciPy's solvers.

            before = state.t
            state.refine(partial(interior_step, state.reach, effort.goal, allowance))
            effort.interior_taken(not np.array_equal(before, state.t))
        return lefts[-1]

    def _position(self, room: Floats) -> tuple:
        effects, state = self._effects, self.state
        assert effects is not None
        return totals_at(state.terms, state.t), np.array([effects.total(side) for side in room])

    def _descend(self, descent: Descent) -> None:
        effort, lefts = self.effort, []
        for _ in range(_ROUNDS):
            descent.coordinate_pass()
            lefts.append(descent.left())
            effort.spend_on_round()
            if effort.is_enough(lefts):
                return
            aim = max(0.5 * effort.wanted, _NEWTON_SHARE * lefts[-1])
            effort.spend_on_iterations(descent.newton_step(aim, effort.iterations))

    def _exchange(self, batches: list[int], descent: Descent, room: Floats) -> tuple[Floats, bool]:
        """Have the batches take the step. Returns their room, and whether they took all of it."""
        state, effects = self.state, self._effects
        assert effects is not None
        for batch, part in zip(batches, effects.split(descent.z, room), strict=True):
            state.order(batch, "share", part, state.reach)
        achieved, rooms = zip(*(state.reply(batch)[1] for batch in batches), strict=True)
        z = effects.total(np.concatenate(achieved))
        change, linear = combine(effects.effect, z, len(state.t)), dot(effects.linear, z)
        fraction, fitted = 1.0, bool((np.abs(z - descent.z) <= 1e-9 * np.abs(z)).all())
        if not fitted:
            hoped = rise(state.terms, state.t, descent.at.t - state.t, 1.0, 0) + dot(
                effects.linear, descent.z
            )
            if rise(state.terms, state.t, change, 1.0, 0) + linear > min(_KEPT_GAIN * hoped, 0.0):
                fraction = best_step(state.terms, state.t, change, linear, 1.0)
        state.t, state.linear = state.t + fraction * change, state.linear + fraction * linear
        if fraction < 1:
            for batch in batches:
                state.tell(batch, "retreat", fraction)
            rooms = tuple(state.from_each(batches, "room", state.reach))
        return np.hstack(rooms), fitted

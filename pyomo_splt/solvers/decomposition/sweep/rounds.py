"""The move sweep: minimise the true objective over all blocks' moves at once.

The batches report the distinct effects of their moves, with the room along each. The master descends
within that room, and the batches share the step out among their moves. Moves of one block may need the
same room, so a batch can fall short. It then reports what it achieved and the room that is left, and the
master goes on from there. A shortfall can throw stiff terms out of balance, so the objective may rise
until the next exchange restores it; the sweep as a whole never raises it.
"""

from typing import NamedTuple

import numpy as np

from pyomo_splt.blocks.mover import Mover, Survey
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

_EXCHANGES = 12  # The most exchanges with the batches in one sweep.
_ROUNDS = 30  # The most rounds, of a coordinate pass and a Newton step, before each exchange.
_KEPT_GAIN = 0.5  # A step that realises less of its gain than this is only provisional.


class _Position(NamedTuple):
    """A point that the sweep may have to retreat towards."""

    t: Floats  # The totals of the descent's terms.
    prices: Floats  # The slopes of those terms.
    linear: float  # The linear cost.


class Answer(NamedTuple):
    """The step along the effects that best offsets some change of the totals."""

    z: Floats
    change: Floats  # The step's own change of all the totals.
    linear: float  # The step's change of the linear cost.


class Sweep:
    """Runs the sweep of each iteration. Given `coupling`, it also updates those rows' multipliers."""

    def __init__(self, steps: Steps, effort: Effort, coupling: CouplingRows | None) -> None:
        self._steps = steps
        self.state = steps.state
        self.effort = effort
        self.coupling = coupling
        self._known_effects: Effects | None = None  # Workers need not describe these again.
        self._last_exchanges: Exchanges | None = None

    @property
    def survey(self) -> tuple[float, bool]:
        """The arguments of the next survey: the reach, and whether known effects need only be named."""
        return self.state.reach, self._known_effects is not None

    def run(self, gap: float, magnitude: float, floor: float) -> float:
        """Close most of `gap`, or all but `floor` if that costs little, and return what is left.

        `magnitude` is the size of the objective.
        """
        state = self.state
        effort = self.effort
        if not state.moves:
            return 0.0
        exchanges = self._open_exchanges()
        entries = len(exchanges.effects.effect.idx)
        effort.begin(gap, magnitude, floor, entries, sum(state.moves.values()))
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
        """Hand over the last sweep's exchanges, once, if the batches still have its moves."""
        last = self._last_exchanges
        self._last_exchanges = None
        if last is not None and last.batches == sorted(self.state.moves):
            return last
        return None

    def _open_exchanges(self) -> "Exchanges":
        """Merge the effects of all batches' moves, and set the descent up along them."""
        surveys = self._collect_surveys()
        effects = Effects.of(surveys, self._known_effects)
        # After a lost or a skipped survey, a batch may name effects that the master has never seen.
        # The next surveys must then describe them all.
        if self.state.pool.workers and (effects.group >= 0).all():
            self._known_effects = effects
        else:
            self._known_effects = None
        room = np.hstack([survey.room for survey in surveys])
        self._last_exchanges = Exchanges(self.state, effects, room)
        return self._last_exchanges

    def _collect_surveys(self) -> list[Survey]:
        """Return a survey from each batch that has moves. Ask only if some did not come with the steps."""
        batches = sorted(self.state.moves)
        sent = self._steps.surveys
        self._steps.surveys = {}
        if all(batch in sent for batch in batches):
            return [sent[batch] for batch in batches]
        reach, brief = self.survey
        return self.state.dispatch.from_each(batches, Call(Mover.survey, reach, brief))

    def _descend(self, descent: Descent) -> None:
        """Alternate coordinate passes and Newton steps until the effort has been enough."""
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
    """Sends the steps of one sweep's descent to the batches, and records what they achieve.

    A step of which the batches achieve too little is provisional. Later steps may make up for it,
    and `settle` otherwise takes part of it back.
    """

    def __init__(self, state: State, effects: Effects, room: Floats) -> None:
        self.state = state
        self.effects = effects
        self.batches = sorted(state.moves)
        self.descent = Descent(effects.effect, effects.linear, state.terms)
        self.fallback: _Position | None = None  # Where the provisional steps began.
        self._restart(room)

    def take_step(self) -> bool:
        """Have the batches take the descent's step, and return whether they took all of it."""
        descent = self.descent
        z, room = self._share_out(descent.z)
        fitted = bool((np.abs(z - descent.z) <= 1e-9 * np.abs(z)).all())

        # The changes of the objective are all measured from the last point that was not provisional.
        start = self.fallback
        if start is None:
            start = _Position(descent.origin, self._prices, self.state.linear)
        paid = self.state.linear - start.linear
        aim = descent.at
        hoped = 0.5 * dot(start.prices + aim.g, aim.t - start.t) + dot(descent.linear, descent.z)

        linear = dot(descent.linear, z)
        self._move(combine(descent.effect, z, len(descent.term)), linear)
        self._restart(room)
        if self.fallback is not None or not fitted:
            actual = linear + descent.rise_from(start.t, start.prices)
            is_poor = actual + paid > min(_KEPT_GAIN * (hoped + paid), 0.0)
            self.fallback = start if is_poor else None
        return fitted

    def answer(self, change: Floats, curvature: Floats, linear: bool) -> Answer:
        """Return the result of `Descent.answer` for a change and a curvature of all the terms."""
        descent = self.descent
        z = descent.answer(change[descent.term], curvature[descent.term], linear)
        offset = np.zeros(len(change))
        offset[descent.term] = combine(descent.effect, z, len(descent.term))
        return Answer(z, offset, dot(descent.linear, z))

    def go(self, z: Floats) -> None:
        """Take a step that was found elsewhere, as far as there is room."""
        self._restart(self._room)
        self.descent.z = z
        self.fallback = None
        self.take_step()

    def settle(self) -> None:
        """If the last steps are still provisional, keep only the best part of them."""
        start = self.fallback
        if start is None:
            return
        change = self.descent.origin - start.t
        linear = self.state.linear - start.linear
        fraction = best_step(self.descent.terms, start.t, change, linear, 1.0)
        self._move((fraction - 1) * change, (fraction - 1) * linear)
        for batch in self.batches:
            self.state.dispatch.tell(batch, Call(Mover.retreat, fraction))

    def _share_out(self, z: Floats) -> tuple[Floats, Floats]:
        """Send each batch its part of z. Return the step that they achieved, and their room after it."""
        parts = self.effects.split(z, self._room)
        anew = self.fallback is None
        work = {
            batch: Call(Mover.share, part, self.state.reach, anew)
            for batch, part in zip(self.batches, parts, strict=True)
        }
        achieved, rooms = zip(*self.state.dispatch.exchange(work), strict=True)
        return self.effects.total(np.concatenate(achieved)), np.hstack(rooms)

    def _move(self, change: Floats, linear: float) -> None:
        """Add a change of the descent's totals, and of the linear cost, to the master's state."""
        state = self.state
        state.t = state.t.copy()  # Earlier iterates may share the old array.
        state.t[self.descent.term] += change
        state.linear = state.linear + linear

    def _restart(self, room: Floats) -> None:
        """Begin the descent again at the master's totals, given the room of each batch's effects."""
        self._room = room
        total_room = np.array([self.effects.total(side) for side in room])
        self.descent.restart(self.state.t, total_room)
        self._prices = self.descent.at.g.copy()

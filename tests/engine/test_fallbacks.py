"""The table of fallbacks gives each trouble its remedies, in order, and only under their conditions."""

import pytest

from pyomo_splt.core.fallbacks import FALLBACKS, Remedy, Situation, Trouble, fallbacks


def test_every_trouble_and_every_remedy_has_a_row():
    assert {row.trouble for row in FALLBACKS} == set(Trouble)
    assert {row.remedy for row in FALLBACKS} == set(Remedy)


LAST_RESORT = Situation(is_last_resort=True, suits_newton=True)
WHOLE = Situation(suits_newton=True, was_solved_whole=True)
COUPLED = Situation(has_coupling_rows=True, algorithm_is_named=True)


@pytest.mark.parametrize(
    ("trouble", "situation", "remedies"),
    [
        (Trouble.SOLVER_STALLED, Situation(solver_is_left=True), [Remedy.NEXT_SOLVER]),
        (Trouble.SOLVER_STALLED, Situation(solver_is_left=True, by_rounding=True), []),
        (Trouble.NO_PROOF, LAST_RESORT, [Remedy.BORROW_NEWTON]),
        (Trouble.NO_PROOF, LAST_RESORT._replace(newton_was_asked=True), []),
        (Trouble.LAST_CHECK_OBJECTS, WHOLE, [Remedy.UNREDUCED, Remedy.BY_BLOCKS]),
        (Trouble.LAST_CHECK_OBJECTS, WHOLE._replace(has_joint_function=True), [Remedy.UNREDUCED]),
        (Trouble.SUBSOLVER_FAILED, Situation(algorithm_is_named=True), []),
        (Trouble.ATTEMPT_STALLED, COUPLED, [Remedy.JOIN_BLOCKS]),
        (Trouble.ATTEMPT_STALLED, COUPLED._replace(has_checkpoint=True), []),
    ],
)
def test_the_remedies_for_a_trouble(trouble, situation, remedies):
    assert [row.remedy for row in fallbacks(trouble, situation)] == remedies

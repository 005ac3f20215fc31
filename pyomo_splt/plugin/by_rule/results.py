"""Building a block once more, so that the user can look at it with its solution."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from pyomo.core import ConcreteModel, Suffix
from pyomo.core.base.block import BlockData

from pyomo_splt.cluster.executor import Supplies
from pyomo_splt.core.budget import Budget, Deadline
from pyomo_splt.core.errors import ModelError
from pyomo_splt.core.options import Options
from pyomo_splt.plugin.by_rule.building import Builder, call, one_block_at_a_time
from pyomo_splt.plugin.by_rule.farming import Job, replies
from pyomo_splt.plugin.by_rule.rules import Parcel
from pyomo_splt.plugin.by_rule.values import BlocksResult, InParts, Values
from pyomo_splt.plugin.reading.clock import Clock
from pyomo_splt.plugin.reading.cones import typed_duals
from pyomo_splt.plugin.reading.flatten import FlatModel


class _Solved(NamedTuple):
    """One block's solution, and the digest of the block that was solved."""

    key: Hashable
    digest: str
    values: InParts | Values

    @staticmethod
    def of(result: BlocksResult, key: Hashable) -> "_Solved":
        return _Solved(key, result.blocks[key].digest, result.values[key])


def solved_block(builder: Builder, result: BlocksResult, key: Hashable) -> ConcreteModel:
    """Return the block of this key, with its values and duals."""
    with builder.naming(key):
        return _with_solution(builder, _Solved.of(result, key))


def _with_solution(builder: Builder, solved: _Solved) -> ConcreteModel:
    block, flat, _, typed = builder.build(solved.key, Clock())
    if typed.digest() != solved.digest:
        raise ModelError(
            "its rule now gives another block than the one that was solved. If its data have changed, "
            "call `rebuild` and solve again. A rule must not depend on chance, on earlier calls, "
            "or on the order of a set"
        )
    x, duals = solved.values.typed_values()
    for variable, number in zip(flat.variables, x.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(number, skip_validation=True)
    _load_duals(block, flat, Values(x, duals))
    return block


def _load_duals(block: ConcreteModel, flat: FlatModel, values: Values) -> None:
    """Fill the block's `dual` Suffix, which is added if need be, and its `rc` Suffix if it has one."""
    if block.component("dual") is None:
        block.dual = Suffix(direction=Suffix.IMPORT)
    if values.duals is None:
        return
    row_duals, reduced_costs = values.duals
    if flat.divisors:
        row_duals = typed_duals(row_duals, flat.divisors, flat.column, values.x)
    if isinstance(block.dual, Suffix):
        block.dual.update(zip(flat.constraints, row_duals.tolist(), strict=True))
    if isinstance(block.component("rc"), Suffix):
        pairs = zip(flat.variables, reduced_costs.tolist(), strict=True)
        block.rc.update((variable, number) for variable, number in pairs if not variable.fixed)


class _Mapper(NamedTuple):
    builder: Builder
    function: Callable[[ConcreteModel], Any]
    is_remote: bool

    def apply(self, solved: _Solved) -> Any:
        answer = call(self.function, "the function", _with_solution(self.builder, solved))
        return Parcel(answer, None, "the function's result") if self.is_remote else answer


def mapped(
    builder: Builder,
    result: BlocksResult,
    function: Callable[[ConcreteModel], Any],
    model: BlockData,
    options: Options,
) -> dict[Hashable, Any]:
    """Apply a function to every solved block, where the options say."""
    mapper = _Mapper(builder, function, options.has_cluster)
    job = Job(_map_run, "map", mapper, model, f"the function or the rule of '{builder.owner}'")
    blocks = [_Solved.of(result, key) for key in result.values]
    answers = dict.fromkeys(result.values)
    for run, reply in replies(job, blocks, options, Budget(None)):
        answers.update(zip((solved.key for solved in run), reply, strict=True))
    return answers


def _map_run(supplies: Supplies, run: Sequence[_Solved], deadline: Deadline) -> list[Any]:
    mapper: _Mapper = supplies.state
    answers = []
    for solved in run:
        with one_block_at_a_time(), mapper.builder.naming(solved.key):
            answers.append(mapper.apply(solved))
    return answers

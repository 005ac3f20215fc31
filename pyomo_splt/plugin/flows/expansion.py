"""The transformation `splt.expand`, after which any solver can take a model that has `Flows` or `Blocks`."""

from pyomo.core import Transformation, TransformationFactory
from pyomo.core.base.block import BlockData

from pyomo_splt.core.errors import OptionError
from pyomo_splt.plugin.by_rule import component as by_rule


class Expand(Transformation):
    """Writes out the variables and rows of every active Flows and Blocks in a model."""

    def _apply_to(self, model: BlockData, **options: object) -> None:
        # The traffic package is slow to import, and most models never need it.
        from pyomo_splt.traffic.components.flows import expand, unexpanded

        if options:
            raise OptionError(f"splt.expand takes no options, not {next(iter(options))!r}")
        while found := by_rule.unexpanded(model):  # A block may hold further ones.
            for blocks in found:
                by_rule.expand(blocks)
        for flows in unexpanded(model):
            expand(flows)


def register() -> None:
    """Make the transformation known to Pyomo."""
    doc = "Write out the variables and rows of each Flows and Blocks"
    TransformationFactory.register("splt.expand", doc=doc)(Expand)

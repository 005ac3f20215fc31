"""The transformation `splt.expand`, after which any solver can take a model that has `Flows`."""

from pyomo.core import Transformation, TransformationFactory
from pyomo.core.base.block import BlockData

from pyomo_splt.core.errors import OptionError


class Expand(Transformation):
    """Writes out the variables and rows of every active Flows in a model."""

    def _apply_to(self, model: BlockData, **options: object) -> None:
        # The traffic package is slow to import, and most models never need it.
        from pyomo_splt.traffic.components.flows import expand, unexpanded

        if options:
            raise OptionError(f"splt.expand takes no options, not {next(iter(options))!r}")
        for flows in unexpanded(model):
            expand(flows)


def register() -> None:
    """Make the transformation known to Pyomo."""
    doc = "Write out the variables and rows of each Flows"
    TransformationFactory.register("splt.expand", doc=doc)(Expand)

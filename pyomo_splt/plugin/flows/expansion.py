"""The transformation `splt.expand`, after which any solver can take a model that has `Flows`."""

from typing import Any

from pyomo.core import Transformation, TransformationFactory

from pyomo_splt.core.errors import OptionError


class Expand(Transformation):
    def _apply_to(self, model: Any, **options: Any) -> None:
        from pyomo_splt.traffic.components.flows import unexpanded  # It is slow to import.

        for name in options:
            raise OptionError(f"splt.expand takes no options, not {name!r}")
        for flows in unexpanded(model):
            flows._expand()


def register() -> None:
    doc = "Write out the variables and rows of each Flows"
    TransformationFactory.register("splt.expand", doc=doc)(Expand)

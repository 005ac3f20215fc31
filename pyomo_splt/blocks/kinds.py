"""The kind of resident that a batch gets."""

from typing import Any

from pyomo_splt.blocks.batch import Batch
from pyomo_splt.blocks.network.bundles import Bundles
from pyomo_splt.blocks.resident import Resident


def resident_for(batch: Batch) -> Resident[Any]:
    """Create the resident that can solve this batch's blocks."""
    if batch.choice:
        from pyomo_splt.blocks.network.loadings import Loadings

        return Loadings(batch)
    if batch.on_kernel:
        return Bundles(batch)
    from pyomo_splt.blocks.highs.programs import Programs  # highspy loads only if needed.

    return Programs(batch)

"""The checkpoint of a model with a `Blocks`, which docs/architecture.md describes.

Blocks that one task reads share a graph, so the engine's vectors depend on the number of workers. The file
therefore holds each block's variables as its rule typed them.
"""

from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.digests import digest
from pyomo_splt.engine.checkpoint import BY_KEY
from pyomo_splt.engine.fingerprints import fingerprint
from pyomo_splt.plugin.by_rule.reducing import Reduced
from pyomo_splt.plugin.checkpoints import ByName, digest_of_numbers
from pyomo_splt.plugin.flows.routing import Routing
from pyomo_splt.plugin.structure import Structure


class ByKey(ByName):
    """Stores the outer model by name, and a sparse vector for each key of a Blocks and each origin of a Flows."""

    layout = BY_KEY
    found: Routing

    @cached_property
    def digests(self) -> dict[str, str]:
        """The digests of the outer model, of all blocks as they were read, and of any origins."""
        outer = self._as_read
        p = outer.polyhedron
        lower = p.lower.copy()
        upper = p.upper.copy()
        for pooled in outer.pooled:
            # The totals' bounds were narrowed by what the blocks' reductions found.
            lower[pooled.columns], upper[pooled.columns] = pooled.given_bounds
        of_blocks = [[block.digest for block in pooled.blocks.values()] for pooled in outer.pooled]
        return {
            "model": digest_of_numbers(replace(p, lower=lower, upper=upper)),
            "blocks": digest(of_blocks),
            "origins": self._digest_of_origins(),
        }

    def _digest_of_origins(self) -> str:
        """Return the digest of the problem with only the origins as its blocks, or "" if there is no Flows."""
        if not self.found.roads:
            return ""
        problem = self.found.problem
        origins = [block for roads in self.found.roads for block in problem.blocks[roads.span]]
        return fingerprint(replace(problem, blocks=origins), BY_KEY.version)

    def further_arrays(self, point: Sparse) -> dict[str, Any]:
        """Return the typed values of every block, followed by the origins' own vectors."""
        vectors = point.apart()
        stored = []
        for members in self.found.members:
            of_parts = iter(vectors[members.span])
            for reduced in members.reduced:
                x = _typed_x(reduced, list(islice(of_parts, len(reduced.parts))))
                stored.append(Sparse.from_dense(x))
        for roads in self.found.roads:
            stored += vectors[roads.span]
        return Sparse.join(stored)._asdict()

    def restored_point(self, x: Floats, arrays: dict[str, Any]) -> Sparse:
        """Place the outer variables and each block's typed values in the engine's blocks as they are now."""
        stored = iter(Sparse.of(arrays["ptr"], arrays["idx"], arrays["value"]).apart())
        vectors = [Structure.guess(self.found, x)]  # Those of the outer model's own blocks.
        for members in self.found.members:
            of_blocks = [reduced.in_parts(next(stored)) for reduced in members.reduced]
            vectors.append(members.with_carrier(of_blocks))
        origins = list(stored)
        return Sparse.join(vectors + origins)


def _typed_x(reduced: Reduced, point: list[Sparse]) -> Floats:
    """Undo a block's reductions on its point. Unlike a solution's, this needs neither rows nor duals."""
    reductions, placement = reduced.way_back.unpack()
    x = placement.point(point)
    for reduction in reversed(reductions):
        x = reduction.point(x)
    return x

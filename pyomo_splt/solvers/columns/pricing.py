"""Asking the networks for the routes and the circuits that gain at a master's prices."""

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_splt.blocks.messages import GapRequest
from pyomo_splt.blocks.mover import Mover
from pyomo_splt.blocks.network.routes import Offers
from pyomo_splt.blocks.resident import Call
from pyomo_splt.core.arrays import Floats, Sparse
from pyomo_splt.core.options import Options
from pyomo_splt.solvers.columns.networks import Networks
from pyomo_splt.solvers.columns.pairs import NOISE, Offered, random_names
from pyomo_splt.solvers.columns.routes import Routes
from pyomo_splt.solvers.master import gaps
from pyomo_splt.solvers.master.batching import prices_at_zero
from pyomo_splt.solvers.master.plan import make_plan
from pyomo_splt.solvers.master.recovery import Recovery
from pyomo_splt.solvers.master.state import State
from pyomo_splt.solvers.master.trips import FixedTrips
from pyomo_splt.solvers.protocol import Context
from pyomo_splt.solvers.verdicts import empty_block


class TreePricing:
    """Grows the networks' trees of shortest paths, wherever their batches are."""

    def __init__(self, networks: Networks, options: Options, context: Context) -> None:
        self._networks = networks
        on_kernel = replace(options, subsolver="network", algorithm="bgs")
        plan_for = partial(make_plan, networks.for_pricing, on_kernel)
        self.state = State(FixedTrips(networks.for_pricing), context, plan_for)
        self._recovery = Recovery(self.state)
        self.names = random_names(len(networks.cost))
        first = networks.first_pair
        # By batch, the pairs of its blocks.
        self._pairs = [
            np.concatenate([np.arange(first[q], first[q + 1]) for q in places])
            for places in self.state.dispatch.places
        ]

    def shortest(self) -> Routes:
        """Return each pair's shortest route through the empty network, in the pairs' order."""
        networks = self._networks
        nothing_known = np.full(len(networks.block), np.inf)
        routes = self.offers(prices_at_zero(networks.for_pricing.terms), 1.0, nothing_known).routes
        return routes.take(np.argsort(routes.pair))

    def offers(self, prices: Floats, weight: float, paid: Floats) -> Offered:
        """Ask the networks for routes that cost less than each pair has `paid`, and for circuits that gain.

        An arc costs `weight` times its own cost, plus the prices of its totals.
        """
        state = self.state
        networks = self._networks
        work = {
            b: Call(Mover.offers, prices, weight, paid[pairs], state.budget.deadline)
            for b, pairs in enumerate(self._pairs)
        }
        found: list[Offers] = self._recovery.despite_losses(lambda: state.dispatch.exchange(work))
        self._recovery.note_iteration()
        pairs = []
        routes = []
        circuit_blocks = []
        circuit_arcs = []
        for of_batch, places, offers in zip(self._pairs, state.dispatch.places, found, strict=True):
            stranded = of_batch[np.concatenate(offers.stranded)]
            if len(stranded):
                raise empty_block(networks.blocks[networks.block[stranded[0]]].name)
            pairs.append(of_batch[np.concatenate(offers.pairs)])
            routes += offers.routes
            circuit_blocks += [places[q] for q, _ in offers.circuits]
            circuit_arcs += [arcs for _, arcs in offers.circuits]

        pair = np.concatenate(pairs)
        block = networks.block[pair]
        cheaper = Routes(
            pair, block, np.zeros(len(pair)), networks.as_rows(Sparse.join(routes), block)
        )
        cost = weight * networks.cost + networks.totals @ prices
        if not circuit_arcs:
            return Offered(cheaper, cheaper.take(pair[:0]), cost)
        block = np.array(circuit_blocks, int)
        arcs = networks.as_rows(Sparse.of_lists(circuit_arcs), block)
        circuits = Routes(np.full(len(block), -1), block, np.zeros(len(block)), arcs)
        gains = arcs @ cost < -NOISE * (arcs @ np.abs(cost) + np.abs(cost).mean())
        return Offered(cheaper, circuits.take(np.flatnonzero(gains)), cost)

    def duals(self, prices: Floats, of_x: Floats) -> list[Floats]:
        """Return each block's duals. Those of a network are its potentials at these prices."""
        return self._networks.duals(of_x, gaps.measure(self.state, GapRequest(prices, duals=True)))

    def drain(self) -> None:
        """Wait for any batches that a stop has left at work."""
        self.state.pool.drain()

"""Transit assignment by optimal strategies (Spiess and Florian 1989), with crowding.

A traveller boards the first vehicle of any line that is worth taking. For one destination that is a linear
program, and no network, so each destination is a block of a `Blocks`. Crowding depends on a ride's total
load, and ties the blocks together.
"""

from itertools import pairwise
from typing import NamedTuple

import pyomo.environ as pyo

import pyomo_splt

STOPS = ["harbour", "market", "college", "station"]
PLACES = 60  # In one vehicle.


class Line(NamedTuple):
    stops: list[str]
    minutes: float  # From one stop to the next.
    headway: float  # The minutes between vehicles.


LINES = {
    "local": Line(["harbour", "market", "college", "station"], minutes=6, headway=6),
    "express": Line(["harbour", "station"], minutes=14, headway=12),
    "shuttle": Line(["market", "station"], minutes=10, headway=10),
}
TRIPS = {  # In an hour, by destination and then by origin.
    "market": {"harbour": 150},
    "college": {"harbour": 200, "market": 180},
    "station": {"harbour": 500, "market": 350, "college": 120},
}
RIDES = [(name, *ends) for name, line in LINES.items() for ends in pairwise(line.stops)]
CALLS = [(name, stop) for name, line in LINES.items() for stop in line.stops]


def destination(block, goal):
    """Fill a block with the travellers who are bound for one stop, and return their load on each ride."""
    block.ride = pyo.Var(RIDES, within=pyo.NonNegativeReals)
    block.board = pyo.Var(CALLS, within=pyo.NonNegativeReals)
    block.alight = pyo.Var(CALLS, within=pyo.NonNegativeReals)
    block.wait = pyo.Var(STOPS, within=pyo.NonNegativeReals)  # All travellers' minutes at a stop.

    @block.Constraint(CALLS)
    def on_board(block, line, stop):
        arriving = sum(block.ride[line, :, stop]) + block.board[line, stop]
        return arriving == sum(block.ride[line, stop, :]) + block.alight[line, stop]

    @block.Constraint([stop for stop in STOPS if stop != goal])
    def at_stop(block, stop):
        return sum(block.board[:, stop]) - sum(block.alight[:, stop]) == TRIPS[goal].get(stop, 0)

    # The lines that are worth taking share a stop's travellers in proportion to their frequencies.
    @block.Constraint(CALLS)
    def frequency(block, line, stop):
        return LINES[line].headway * block.board[line, stop] <= block.wait[stop]

    riding = sum(LINES[line].minutes * load for (line, _, _), load in block.ride.items())
    block.minutes = pyo.Objective(expr=riding + sum(block.wait.values()))
    return {ride: block.ride[ride] for ride in RIDES}


def crowding(name, load):
    """Integrate the discomfort of a ride, which is its minutes times the square of the share of places taken."""
    line = LINES[name]
    places = PLACES * 60 / line.headway
    return line.minutes * places / 3 * (load / places) ** 3


def build():
    m = pyo.ConcreteModel(name="transit")
    m.travellers = pyomo_splt.Blocks(TRIPS, totals=RIDES, rule=destination)
    discomfort = sum(crowding(ride[0], m.travellers.total[ride]) for ride in RIDES)
    m.cost = pyo.Objective(expr=m.travellers.cost + discomfort)
    return m


def main():
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("splt").solve(m))
    return m


if __name__ == "__main__":
    travellers = main().travellers
    for (line, start, end), load in travellers.total.items():
        print(f"{line} from {start} to {end}: {load.value:.0f} travellers")
    waits = travellers.map(lambda block: sum(wait.value for wait in block.wait.values()))
    for goal, minutes in waits.items():
        print(
            f"the mean wait on a trip to the {goal} is {minutes / sum(TRIPS[goal].values()):.1f} minutes"
        )

"""Induced traffic: a widened road draws trips that were not made before, and they take back part of the gain."""

from town import town

from pyomo_splt import traffic


def main():
    """Returns the changes that the widening brings, with fixed trips and with elastic ones."""
    roads, trips = town()
    before = traffic.assign(roads, trips)
    roads.edges[5, 6]["capacity"] *= 3
    fixed = traffic.assign(roads, trips)
    elastic = traffic.assign(roads, trips, demand_model=traffic.Elastic(-0.8, base=before))
    return traffic.compare(before, fixed), traffic.compare(before, elastic)


if __name__ == "__main__":
    for name, change in zip(("fixed", "elastic"), main(), strict=True):
        road = next(link for link in change.links if (link.tail, link.head) == (5, 6))
        print(
            f"{name} demand: {change.trips_change:+.1f} trips, {road.flow_change:+.1f} vehicles on the "
            f"widened road, and a benefit to users of {change.users_benefit:.0f} minutes"
        )

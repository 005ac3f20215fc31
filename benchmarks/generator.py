"""A seeded generator of congested, road-like networks, written as TNTP.

Nodes sit on a jittered grid with some streets missing. Every fifth street is an arterial and every
twentieth a motorway. Trips follow a gravity model, scaled to a chosen level of congestion.

    python benchmarks/generator.py FOLDER --zones 2000 --links 40000
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

SPEED, CAPACITY = np.array([35.0, 55.0, 95.0]), np.array([700.0, 1800.0, 5000.0])  # km/h and veh/h.


def streets(random: np.random.Generator, wanted: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Node positions in km, the ends of each two-way street, and its grade."""
    side = int(np.ceil(np.sqrt(wanted / 1.7))) + 1
    node = np.arange(side * side).reshape(side, side)
    xy = 0.4 * (np.argwhere(node >= 0) + random.uniform(-0.3, 0.3, (side * side, 2)))
    ends = np.vstack(
        [np.column_stack([g[:, :-1].ravel(), g[:, 1:].ravel()]) for g in (node, node.T)]
    )
    line = np.tile(np.repeat(np.arange(side), side - 1), 2)
    grade = (line % 5 == 2).astype(int) + (line % 20 == 7)
    rank = random.uniform(1, 2, len(ends)) - 0.9 * (grade > 0)
    tree = minimum_spanning_tree(sp.csr_array((rank, ends.T.astype(np.int32)), (side * side,) * 2))
    needed = np.isin(rank, tree.data)  # The network stays connected.
    kept = np.sort(np.argsort(rank - 9 * needed)[:wanted])
    return xy, ends[kept], grade[kept]


def generate(folder: Path, zones: int, links: int, seed: int = 0, load: float = 0.7) -> list[Path]:
    """Write the network and its trips. `load` is the vehicle-km over the roads' capacity-km."""
    if zones < 2 or links < 8 * zones:
        raise ValueError("there must be two zones or more, and eight links for each")
    random = np.random.default_rng(seed)
    xy, ends, grade = streets(random, (links - 4 * zones) // 2)
    length = np.hypot(*(xy[ends[:, 0]] - xy[ends[:, 1]]).T)
    capacity = CAPACITY[grade] * random.uniform(0.8, 1.2, len(grade))
    # A zone joins both ends of a street.
    home = ends[random.choice(len(ends), zones, replace=False)]
    rows = [
        (u + zones + 1, v + zones + 1, c, km, 60 * km / speed, 0.15)
        for (a, b), c, km, speed in zip(ends, capacity, length, SPEED[grade], strict=True)
        for u, v in ((a, b), (b, a))
    ]
    for zone, pair in enumerate(home + zones + 1, 1):
        rows += [(u, v, 1, 0.2, 0.5, 0) for node in pair for u, v in ((zone, node), (node, zone))]
    centre, size = xy[home].mean(axis=1), random.lognormal(0, 0.6, zones)
    apart = np.abs(centre[:, None] - centre).sum(axis=2)
    trips = np.outer(size, size) * np.exp(-apart / 4) * (1 - np.eye(zones))
    trips *= load * 2 * (capacity @ length) / (trips * apart).sum()
    trips = random.poisson(trips)
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"generated_{kind}.tntp" for kind in ("net", "trips")]
    tags = f"<NUMBER OF ZONES> {zones}\n<NUMBER OF NODES> {zones + len(xy)}\n"
    paths[0].write_text(
        f"{tags}<FIRST THRU NODE> {zones + 1}\n<NUMBER OF LINKS> {len(rows)}\n<END OF METADATA>\n"
        + "".join(
            "\t{}\t{}\t{:.0f}\t{:.4f}\t{:.5f}\t{}\t4\t0\t0\t1\t;\n".format(*row) for row in rows
        ),
        encoding="utf-8",
    )
    paths[1].write_text(
        f"<NUMBER OF ZONES> {zones}\n<TOTAL OD FLOW> {trips.sum()}\n<END OF METADATA>\n"
        + "".join(
            f"Origin {o}\n" + "".join(f"{d + 1} : {row[d]};\n" for d in np.flatnonzero(row))
            for o, row in enumerate(trips, 1)
        ),
        encoding="utf-8",
    )
    return paths


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--zones", type=int, default=200)
    parser.add_argument("--links", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--load", type=float, default=0.7)
    print(*generate(**vars(parser.parse_args())), sep="\n")

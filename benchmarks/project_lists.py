"""Seeded lists of projects: does `choose_projects` equal trying every set with `assign`, with no false bound?

The lists, and the check, are those of tests/random_projects.py.
"""

import argparse
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from common import table, verdict

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from random_projects import judge  # noqa: E402


def _one(seed: int) -> str:
    try:
        return judge(seed)
    except Exception as error:
        return f"false: {error!r} at {traceback.extract_tb(error.__traceback__)[-1].line}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int)
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.count)
    with ProcessPoolExecutor(given.processes) as pool:
        ends = dict(zip(seeds, pool.map(_one, seeds, chunksize=5), strict=True))
    counts = Counter(end.partition(":")[0] for end in ends.values())
    table(f"{len(seeds):,} lists of projects", ["proof", "lists"], counts.items())
    false = {seed: end for seed, end in ends.items() if end.startswith("false")}
    print(f"\nnothing false: {verdict(not false)}")
    for seed, end in false.items():
        print(seed, end)


if __name__ == "__main__":
    main()

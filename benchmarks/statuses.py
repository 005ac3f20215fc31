"""Seeded models over `Flows`, solved by every method: is any value, dual or status false?

The models, and the independent solver's twins of them, are those of tests/random_flows.py.
"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from common import table, verdict

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from random_flows import judge  # noqa: E402


def _one(seed: int) -> dict[str, str]:
    try:
        return judge(seed)
    except Exception as error:
        return {"any": f"false: raised {error!r}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int)
    given = parser.parse_args()
    seeds = range(given.first, given.first + given.count)
    with ProcessPoolExecutor(given.processes) as pool:
        ends = dict(zip(seeds, pool.map(_one, seeds, chunksize=5), strict=True))
    methods = dict.fromkeys(method for own in ends.values() for method in own)
    counts = ((r, dict(Counter(own[r] for own in ends.values() if r in own))) for r in methods)
    table(f"{len(seeds):,} models", ["method", "ends"], counts)
    others = [
        (seed, method, end)
        for seed, own in ends.items()
        for method, end in own.items()
        if end not in ("optimal", "infeasible")
    ]
    false = [other for other in others if other[2].startswith("false")]
    print(f"\nnothing false: {verdict(not false)} {false[:30]}")
    print("unfinished:", [other for other in others if other not in false][:30])


if __name__ == "__main__":
    main()

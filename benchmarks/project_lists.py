"""Seeded lists of projects: does `choose_projects` equal trying every set with `assign`, with no false bound?

The lists, and the check, are those of tests/random_projects.py.
"""

import sys
import traceback
from collections import Counter
from pathlib import Path

from common import by_seed, table, verdict

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from random_projects import judge  # noqa: E402


def _one(seed: int) -> str:
    try:
        return judge(seed)
    except Exception as error:
        return f"false: {error!r} at {traceback.extract_tb(error.__traceback__)[-1].line}"


def main() -> None:
    ends = by_seed(_one, __doc__, 500)
    counts = Counter(end.partition(":")[0] for end in ends.values())
    table(f"{len(ends):,} lists of projects", ["proof", "lists"], counts.items())
    false = {seed: end for seed, end in ends.items() if end.startswith("false")}
    print(f"\nnothing false: {verdict(not false)}")
    for seed, end in false.items():
        print(seed, end)


if __name__ == "__main__":
    main()

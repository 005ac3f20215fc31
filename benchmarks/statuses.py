"""Seeded models over `Flows`, solved by every method: is any value, dual or status false?

The models, and the independent solver's twins of them, are those of tests/random_flows.py.
"""

import sys
from collections import Counter
from pathlib import Path

from common import by_seed, table, verdict

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from random_flows import judge  # noqa: E402


def _one(seed: int) -> dict[str, str]:
    try:
        return judge(seed)
    except Exception as error:
        return {"any": f"false: raised {error!r}"}


def main() -> None:
    ends = by_seed(_one, __doc__, 5000)
    methods = dict.fromkeys(method for own in ends.values() for method in own)
    counts = ((r, dict(Counter(own[r] for own in ends.values() if r in own))) for r in methods)
    table(f"{len(ends):,} models", ["method", "ends"], counts)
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

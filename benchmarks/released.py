"""One thread on a region, and a first run, beside a checkout of an earlier release. Prints Markdown."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common import machine, table, verdict

HERE = Path(__file__).parent.parent
SOLVE = """
import json, resource, sys
from pyomo_splt import traffic
result = traffic.assign(*sys.argv[1:3], gap=float(sys.argv[3]), toll_weight=0.1, distance_weight=0.25)
assert result.status == "converged"
print(json.dumps([result.solve_seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3]))
"""


def python(checkout: Path, *arguments: Any, **environment: str) -> str:
    own = os.environ | environment | {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(
        command, cwd=checkout, env=own, text=True, stderr=subprocess.DEVNULL
    )


def first_run(checkout: Path) -> float:
    with tempfile.TemporaryDirectory() as empty:
        began = time.perf_counter()
        python(checkout, "examples/equilibrium.py", NUMBA_CACHE_DIR=empty)
        return time.perf_counter() - began


def rows() -> Iterator[tuple[Any, ...]]:
    before, now = first_run(given.checkout), first_run(HERE)
    yield "the demo, compiling", before, now, before / now, "", verdict(before >= 2 * now)
    for gap in given.gaps if given.region else ():
        call = "-c", SOLVE, *(path.resolve() for path in given.region), gap
        old, new = (json.loads(python(checkout, *call)) for checkout in (given.checkout, HERE))
        speed, memory = old[0] / new[0], new[1] / old[1]
        yield (
            f"the region to {gap:g}",
            old[0],
            new[0],
            speed,
            memory,
            verdict(speed >= 2 and memory <= 1),
        )


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("checkout", type=Path, help="of the earlier release")
    arguments.add_argument("--region", type=Path, nargs=2, help="its network and its trips")
    arguments.add_argument("--gaps", type=float, nargs="+", default=[1e-4, 1e-12])
    given = arguments.parse_args()
    print(machine())
    header = ["what", "before, s", "now, s", "speed-up", "ratio of memory", ""]
    table("Targets: twice the speed, in no more memory", header, rows())

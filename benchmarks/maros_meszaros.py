"""The Maros-Mészáros quadratic programs, typed into Pyomo: is any status false, and how many solve?

FOLDER holds the .mat files of github.com/qpsolvers/maros_meszaros_qpbenchmark. Each `optimal` is checked
here: the rows at their own scale, and the objective against any feasible point of PIQP's or Clarabel's.
All the problems have an optimum, so `infeasible` and `unbounded` are false.
"""

import argparse
import time
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import clarabel
import numpy as np
import piqp
import pyomo.environ as pyo
import scipy.io
import scipy.sparse as sp
from common import machine, table, verdict

from pyomo_splt import ModelError


class Program(NamedTuple):
    """½xᵀPx + q·x + r, with low ≤ Ax ≤ high. The last rows of A are the identity."""

    p: Any
    q: Any
    r: float
    a: Any
    low: Any
    high: Any

    @staticmethod
    def read(path: Path) -> "Program":
        raw = scipy.io.loadmat(path)
        q, r, low, high = (raw[key].astype(float).ravel() for key in "qrlu")
        p, a = (sp.csr_array(raw[key].astype(float)) for key in "PA")
        return Program(
            p, q, r[0], a, np.where(low < -9e19, -np.inf, low), np.where(high > 9e19, np.inf, high)
        )

    @property
    def entries(self) -> int:
        return self.p.nnz + self.a.nnz

    def value(self, x: Any) -> float:
        return 0.5 * x @ (self.p @ x) + self.q @ x + self.r

    def violation(self, x: Any, floor: float = 0.0) -> float:
        over = np.maximum(np.maximum(self.low - self.a @ x, self.a @ x - self.high), 0.0)
        over[over < 1e-12] = 0.0  # Many of the files have such residues for sides of zero.
        return float((over / (abs(self.a) @ (abs(x) + floor) + over + 1e-300)).max())

    def typed(self) -> Any:
        n, m, upper = len(self.q), pyo.ConcreteModel(), sp.triu(self.p, format="coo")
        m.x = pyo.Var(range(n), bounds=lambda m, i: (self.low[i - n], self.high[i - n]))
        m.rows = pyo.ConstraintList()
        for i in range(self.a.shape[0] - n):
            span = slice(*self.a.indptr[i : i + 2])
            pairs = zip(self.a.data[span].tolist(), self.a.indices[span].tolist(), strict=True)
            body, low, high = (
                sum(c * m.x[j] for c, j in pairs),
                float(self.low[i]),
                float(self.high[i]),
            )
            if span.stop > span.start and np.isfinite([low, high]).any():
                m.rows.add(body == low if low == high else (low, body, high))
        entries = zip(upper.data.tolist(), upper.row.tolist(), upper.col.tolist(), strict=True)
        squares = sum((c if i != j else 0.5 * c) * m.x[i] * m.x[j] for c, i, j in entries)
        linear = sum(c * m.x[j] for j, c in enumerate(self.q.tolist()) if c)
        m.cost = pyo.Objective(expr=squares + linear + float(self.r))
        return m

    def peers(self) -> list[Any]:
        """Points from Clarabel and PIQP, given the matrices."""
        equal = self.low == self.high
        up, down = np.isfinite(self.high) & ~equal, np.isfinite(self.low) & ~equal
        a = sp.csc_matrix(sp.vstack([self.a[equal], self.a[up], -self.a[down]]))
        b, count = (
            np.concatenate([self.low[equal], self.high[up], -self.low[down]]),
            int(equal.sum()),
        )
        settings, p = clarabel.DefaultSettings(), sp.csc_matrix(sp.triu(self.p))
        settings.verbose, settings.time_limit = False, 60.0
        settings.tol_feas = settings.tol_gap_rel = settings.tol_gap_abs = 1e-11
        cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(len(b) - count)]
        first, solver = (
            clarabel.DefaultSolver(p, self.q, a, b, cones, settings).solve(),
            piqp.SparseSolver(),
        )
        solver.settings.eps_abs = solver.settings.eps_rel = 1e-11
        solver.setup(p, self.q, a[:count], b[:count], a[count:], None, b[count:])
        solver.solve()
        return [np.array(first.x), np.array(solver.result.x)]


def attempt(program: Program, seconds: float) -> tuple[str, str, float]:
    """The status or what is false, the method, and the seconds that `solve` took."""
    model, began = program.typed(), time.perf_counter()
    try:
        results = pyo.SolverFactory("splt").solve(model, timelimit=seconds)
    except ModelError:
        return "refused", "", time.perf_counter() - began
    status, took = str(results.solver.termination_condition), time.perf_counter() - began
    method = "whole" if results.history and np.isinf(results.history[-1].alpha) else "blocks"
    if status in ("infeasible", "unbounded"):
        return f"false {status}", method, took
    bound = results.problem.lower_bound
    if status != "optimal" and bound is None:
        return status, method, took
    x = np.array([np.clip(0, v.lb, v.ub) if v.value is None else v.value for v in model.x.values()])
    feasible = [z for z in program.peers() if program.violation(z, 1e-3) < 1e-12]
    best = min(map(program.value, feasible), default=np.inf)
    slack = 1e-13 * (abs(x) @ (abs(program.p) @ abs(x)) + abs(program.q) @ abs(x) + abs(program.r))
    if bound is not None and bound > best + 1e-9 * abs(best) + slack:
        return "false bound", method, took
    wrong = program.violation(x) > 1e-7 or program.value(x) > best + 2e-8 * abs(best) + slack
    return "false optimal" if status == "optimal" and wrong else status, method, took


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("names", nargs="*", help="only these problems")
    parser.add_argument("--size", choices=["small", "large", "all"], default="all")
    parser.add_argument("--seconds", type=float, default=10.0)
    given, counts = parser.parse_args(), {"small": Counter[str](), "large": Counter[str]()}

    def rows() -> Any:
        for path in sorted(given.folder.glob("*.mat")):
            program = Program.read(path)
            size = "small" if len(program.q) <= 1000 and program.entries <= 20_000 else "large"
            if path.stem in (given.names or [path.stem]) and given.size in (size, "all"):
                status, method, took = attempt(program, given.seconds)
                counts[size][
                    "late" if status == "optimal" and took > given.seconds else status
                ] += 1
                yield path.stem, size, len(program.q), program.entries, status, method, took

    for name in ("HS21", "QSCSD1"):  # These load the kernels of both methods.
        attempt(Program.read(given.folder / f"{name}.mat"), 200)
    table(machine(), ["problem", "size", "variables", "entries", "status", "method", "s"], rows())
    false = sum(n for own in counts.values() for status, n in own.items() if "false" in status)
    print(f"\n{counts}\nno false status: {verdict(not false)}")
    for size, least in (("small", 71), ("large", 47)):
        print(f"{least} {size} ones solved: {verdict(counts[size]['optimal'] >= least)}")


if __name__ == "__main__":
    main()

"""Timing other assignment codes. A trace is a list of (seconds, relative gap).

The executables' clocks leave out their start or their gap calculation, which `solve_seconds`
includes. So their output is timed as it arrives, from the line that ends their file reading.
"""

import os
import pty
import re
import signal
import subprocess
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_splt import traffic

Trace = list[tuple[float, float]]
_READING = 15.0  # Seconds allowed for a peer to read its files.
_ITERATION = r"Iteration \d+: gap ([-\d.]+)"
TAPAS = {
    "ShPathAlgo": "LC",
    "CONV_MEASURE": "RGAP",
    "ZERO_FLOW": 1e-15,
    "DIR_TOLERANCE": 1e-15,
    "ALGORITHM": "TAPAS",
    "EQUILIBRATION": "EQI",
    "MU": 0.5,
    "V": 0.25,
    "MAX_ITER": 0,
    "SHOW_CONVERGENCE": "yes",
}
TAPAS_BLANK = """WRITE_RND_TOLLS_TO_FILE RND_TOLLS_PROBABILITY RND_TOLLS_MAX_TOLL INDIFF_CURVE_TYPE
    INDIFF_CURVE MAX_NB_POINTS_PER_CURVE MAX_TOLL MAX_TIME NODES UseP2PShPathWithRandomReturn
    FIXED_PROBABILITY LINE_SEARCH LS_PRECISION ARMIJO_DEC APPROACH ALPHA SLOPE ISP_SCALE NEWTON_STEPS
    BIOBJ_SHPATH_P2P BLS_BOUNDS USE_EXISTING_PATHS USE_PATH_COST_DOMINATION LINK_FLOWS CONVERGENCE
    PATH_SET LATEX_OUTPUT"""


def _follow(
    program: Path, settings: str, folder: str, start: str, row: str, limit: float
) -> tuple[Trace, float]:
    """The trace, and the seconds of the whole process. A terminal keeps the output unbuffered."""
    Path(folder, "settings").write_text(settings, encoding="utf-8")
    reader, writer = pty.openpty()
    trace: Trace = []
    began = zero = time.perf_counter()
    with subprocess.Popen(
        [program.resolve(), "settings"], cwd=folder, stdout=writer, stderr=writer
    ) as process:
        os.close(writer)
        timer = threading.Timer(limit + _READING, process.kill)  # One iteration may take very long.
        timer.start()
        with open(reader, errors="replace", encoding="utf-8") as output:
            try:
                for line in output:
                    now = time.perf_counter()
                    zero = now if line.strip() == start else zero
                    if found := re.match(row, line.strip()):
                        trace.append((now - zero, float(found[1])))
                    if now - zero > limit:
                        process.kill()
            except OSError:  # Linux's way to say that the other end has closed.
                pass
        timer.cancel()
    if process.returncode == -signal.SIGKILL:
        trace.append((time.perf_counter() - zero, trace[-1][1] if trace else 1.0))
    return trace, time.perf_counter() - began


def tap_b(program: Path, paths: list[Path], gap: float, limit: float) -> tuple[Trace, float]:
    settings = {
        "NETWORK FILE": paths[0].name,
        "TRIPS FILE": paths[1].name,
        "FILE PATH": f"{paths[0].parent}/",
        "CONVERGENCE GAP": gap,
        "MAX RUN TIME": limit,
        "NUMBER OF THREADS": 1,
    }
    text = "".join(f"<{name}> {value}\n" for name, value in settings.items())
    with tempfile.TemporaryDirectory() as folder:
        return _follow(program, text, folder, "Creating initial bushes", _ITERATION, limit)


def tapas(program: Path, paths: list[Path], gap: float, limit: float) -> Trace:
    settings = TAPAS | {
        "NETWORK": "net",
        "OD_MATRIX": paths[1],
        "PRECISION": gap,
        "TIME_LIMIT": limit,
    }
    text = "".join(
        f"<{k}>: {{{v}}}\n" for k, v in (dict.fromkeys(TAPAS_BLANK.split(), "") | settings).items()
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "net").write_text(
            re.sub(r"<ORIGINAL HEADER>.*\n", "", paths[0].read_text("utf-8")), encoding="utf-8"
        )
        return _follow(program, text, folder, "Initialisation", r"[\d.e+-]+ ([\d.e+-]+)$", limit)[0]


def itapas(program: Path, paths: list[Path], gap: float, limit: float) -> Trace:
    """Open-TNM has no command, so `program` is a driver of your own.

    It reads the files' stem, the gap, and 1 if zones carry no through traffic, from the file that is its
    argument. It prints "Solving" as it starts, and "Iteration N: gap G" after each iteration.
    """
    blocked = int(bool(traffic.read_network(paths[0]).no_through))
    settings = f"{str(paths[0]).removesuffix('_net.tntp')} {gap} {blocked}"
    with tempfile.TemporaryDirectory() as folder:
        return _follow(program, settings, folder, "Solving", _ITERATION, limit)[0]


def _arrays(paths: list[Path]) -> tuple[Any, np.ndarray, np.ndarray]:
    """The network, its links' ends, and the trips as a matrix over zones 1, 2, ..."""
    network, pairs = traffic.read_network(paths[0]), traffic.read_demand(paths[1]).to_dict()
    trips = np.zeros((np.max(list(pairs)),) * 2)
    trips[tuple(np.array(list(pairs)).T - 1)] = list(pairs.values())
    return network, np.array(network.links), trips * (1 - np.eye(len(trips)))


def aequilibrae_bfw(paths: list[Path], gap: float) -> tuple[float, float]:
    """The seconds, and the gap that was reached."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    network, ends, trips = _arrays(paths)
    graph, zones = Graph(), np.arange(1, len(trips) + 1)
    links = {
        "link_id": np.arange(1, len(ends) + 1),
        "a_node": ends[:, 0],
        "b_node": ends[:, 1],
        "direction": 1,
    }
    # It takes neither a zero time nor a power below one. Those links' delay is zero here.
    delay = {
        "time": np.maximum(network.free_flow_time, 1e-9),
        "b": network.alpha,
        "power": np.maximum(network.beta, 1),
    }
    graph.network = pd.DataFrame(links | delay | {"capacity": network.capacity})
    graph.prepare_graph(zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(bool(network.no_through))
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    matrix.index[:], matrix.matrices[:, :, 0] = zones, trips
    matrix.computational_view(["trips"])
    run = TrafficAssignment()
    run.set_classes([TrafficClass("car", graph, matrix)])
    run.set_vdf("BPR")
    run.set_vdf_parameters({"alpha": "b", "beta": "power"})
    run.set_capacity_field("capacity")
    run.set_time_field("time")
    run.set_algorithm("bfw")
    run.set_cores(1)
    run.max_iter, run.rgap_target = 2000, gap
    began = time.perf_counter()
    run.execute()
    return time.perf_counter() - began, float(run.assignment.rgap)


def ipopt(paths: list[Path], limit: float) -> tuple[float, float, str]:
    """The seconds, the objective and the status, on the model by origin with total-flow variables."""
    import casadi
    import scipy.sparse as sp

    network, ends, trips = _arrays(paths)
    links, origins = len(ends), np.flatnonzero(trips.any(axis=1))
    arcs = np.tile(np.arange(links), 2)
    incidence = sp.csr_array((np.repeat([-1.0, 1.0], links), (ends.T.ravel() - 1, arcs)))
    balances, choices, sides = [], [], []
    for origin in origins:
        allowed = ~np.isin(ends[:, 0], list(network.no_through - {origin + 1}))
        rows = np.arange(incidence.shape[0]) != origin  # One row is redundant.
        balances.append(incidence[rows][:, allowed])
        choices.append(sp.eye_array(links, format="csc")[:, allowed])
        sides.append(np.pad(trips[origin], (0, len(rows) - len(trips)))[rows])
    a = sp.block_array(
        [[sp.block_diag(balances), None], [sp.hstack(choices), -sp.eye_array(links)]]
    )
    x, b = casadi.MX.sym("x", a.shape[1]), np.concatenate([*sides, np.zeros(links)])
    t, power = x[-links:], network.beta + 1
    delay = network.alpha * network.capacity / power * (t / network.capacity) ** power
    problem = {
        "x": x,
        "f": casadi.dot(network.free_flow_time, t + delay),
        "g": casadi.DM(sp.csc_matrix(a)) @ x,
    }
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": limit}}
    solver = casadi.nlpsol("ipopt", "ipopt", problem, quiet)
    began = time.perf_counter()
    found = solver(x0=1, lbx=0, lbg=b, ubg=b)
    return time.perf_counter() - began, float(found["f"]), solver.stats()["return_status"]

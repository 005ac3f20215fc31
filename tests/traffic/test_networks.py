"""Public networks against their published optima and flows."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest
from checks import objective, solve
from roads import read_csv, read_tntp, relative_gap

import pyomo_splt
from pyomo_splt import traffic
from pyomo_splt.cli import main

OPTIMA = {
    "SiouxFalls": 4231335.28710744,
    "Anaheim": 1286032.17109602,
    "Barcelona": 1265654.92203176,
    "Winnipeg": 827911.494629963,
    "ChicagoSketch": 17313018.7387477,
    "BerlinCenter": 20817213.1986105,
    "Terrassa": None,  # Known only to be at most 2994335614.93.
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name == "BerlinCenter")) for name in OPTIMA],
)
def test_assign_matches_the_published_solution(name, tntp, tmp_path):
    toll, distance = (0.02, 0.04) if name == "ChicagoSketch" else (0, 0)
    flags = [
        f"--toll-weight={toll}",
        f"--distance-weight={distance}",
        "--gap=1e-12",
        f"--out={tmp_path}",
    ]
    assert main(["assign", *map(str, tntp(name)), *flags]) == 0
    summary, rows = (
        json.loads((tmp_path / "summary.json").read_text("utf-8")),
        read_csv(tmp_path / "links.csv"),
    )
    links, first_through, demand = read_tntp(*tntp(name))
    _, _, capacity, length, time, b, power, _, tolls = links.T
    flow = np.array([float(row["flow"]) for row in rows])
    fixed, delay = time + toll * tolls + distance * length, time * b * (flow / capacity) ** power
    value, optimum = flow @ (fixed + delay / (power + 1)), OPTIMA[name] or 2994335614.93
    assert [[int(row["from"]), int(row["to"])] for row in rows] == links[:, :2].tolist()
    assert [float(row["cost"]) for row in rows] == pytest.approx(fixed + delay, rel=1e-13)
    assert (
        -1e-13 < relative_gap(links[:, :2], flow, fixed + delay, demand, first_through) <= 1.05e-12
    )
    assert (
        summary["objective"] == pytest.approx(value, rel=1e-13) and summary["relative_gap"] <= 1e-12
    )
    assert summary["lower_bound"] <= optimum * (1 + 1e-14)
    assert value == pytest.approx(optimum, rel=1e-12 if OPTIMA[name] else 1e-10)
    published = tntp(name)[0].with_name(f"{name}_flow.tntp")
    if published.exists():
        rising = time * b * power > 0
        assert flow[rising] == pytest.approx(np.loadtxt(published, skiprows=1)[rising, 2], abs=0.02)


def ordinary_model(net, trips):
    """As a modeller would type it, with total-flow variables."""
    links, first_through, demand = read_tntp(net, trips)
    m, origins, into, out = pyo.ConcreteModel(), sorted({o for o, _ in demand}), {}, {}
    for a, (u, v) in enumerate(links[:, :2].astype(int).tolist()):
        out.setdefault(u, []).append(a)
        into.setdefault(v, []).append(a)
    supply = {o: sum(flow for (origin, _), flow in demand.items() if origin == o) for o in origins}
    m.x = pyo.Var(origins, range(len(links)), within=pyo.NonNegativeReals)
    m.t = pyo.Var(range(len(links)), within=pyo.NonNegativeReals)
    for o in origins:
        for a in (a for u in range(1, first_through) if u != o for a in out.get(u, ())):
            m.x[o, a].fix(0)

    @m.Constraint(origins, sorted({*into, *out}))
    def balance(m, o, v):
        leaving = sum(m.x[o, a] for a in out.get(v, ())) - sum(m.x[o, a] for a in into.get(v, ()))
        return leaving == (supply[o] if v == o else -demand.get((o, v), 0))

    m.total = pyo.Constraint(
        range(len(links)), rule=lambda m, a: m.t[a] == sum(m.x[o, a] for o in origins)
    )
    m.cost = pyo.Objective(
        expr=sum(
            t0 * (m.t[a] + b * c / (p + 1) * (m.t[a] / c) ** (p + 1))
            for a, (c, _, t0, b, p) in enumerate(links[:, 2:7].tolist())
        )
    )
    return m


@pytest.mark.slow
def test_winnipeg_from_pyomo(tntp):
    m = ordinary_model(*tntp("Winnipeg"))
    found = pyomo_splt.analyze(m, quiet=True)
    assert (len(m.x), found.blocks, found.network_blocks) == (382_860, 135, 135)
    highs = {"rel_gap": 1e-10, "subsolver": "highs"}
    for options in ({"rel_gap": 1e-12}, highs, highs | {"workers": 2}):
        bound = solve(m, **options).problem.lower_bound
        assert objective(m) == pytest.approx(OPTIMA["Winnipeg"], rel=options["rel_gap"])
        assert 0 <= OPTIMA["Winnipeg"] + 1e-8 - bound <= 1.05 * options["rel_gap"] * bound


@pytest.mark.parametrize("subsolver", ["auto", "highs"])
@pytest.mark.slow
def test_anaheim_with_twenty_binding_capacities(tntp, subsolver):
    """The flows under some tolls are feasible capacities, and those tolls are their multipliers."""
    links, first_through, demand = read_tntp(*tntp("Anaheim"))
    network = traffic.read_network(tntp("Anaheim")[0])
    free = traffic.assign(network, demand, gap=1e-12).flow
    network.toll[np.flatnonzero(free > 2000)[::5]] = 0.3
    tolled = traffic.assign(network, demand, gap=1e-13, toll_weight=1).flow
    chosen = np.argsort((tolled - free) * (tolled > 0) * network.toll)[:20].tolist()
    network.toll[np.setdiff1d(range(len(links)), chosen)] = 0
    expected = traffic.assign(network, demand, gap=1e-13, toll_weight=1)
    limits = expected.flow[chosen]
    assert (limits < free[chosen] - 1).all()

    m = ordinary_model(*tntp("Anaheim"))
    m.capacity = pyo.Constraint(chosen, rule=lambda m, a: m.t[a] <= expected.flow[a])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    found = pyomo_splt.analyze(m, quiet=True)
    # A capacity on a link that only one origin can use is that block's own bound.
    assert found.blocks == 38 and len(found.coupling) >= 19
    bound = solve(m, subsolver=subsolver).problem.lower_bound
    optimum = expected.objective - 0.3 * limits.sum()
    assert (
        objective(m) == pytest.approx(optimum, rel=1e-8)
        and optimum * (1 - 2e-8) <= bound <= optimum
    )
    flow, toll = np.array([t.value for t in m.t.values()]), np.zeros(len(links))
    toll[chosen] = [-m.dual[m.capacity[a]] for a in chosen]
    assert (flow[chosen] <= limits * (1 + 1e-9)).all() and flow[chosen] == pytest.approx(
        limits, rel=1e-5
    )
    cost = links[:, 4] * (1 + links[:, 5] * (flow / links[:, 2]) ** links[:, 6]) + toll
    assert (toll >= 0).all() and relative_gap(
        links[:, :2], flow, cost, demand, first_through
    ) <= 1e-8


def test_sioux_falls_from_every_format(networks, tntp):
    net, trips = tntp("SiouxFalls")
    gmns, omx = networks / "SiouxFalls-gmns", networks / "SiouxFalls-omx" / "SiouxFalls.omx"
    expected = traffic.assign(net, trips, gap=1e-13)
    for network, demand in ((gmns, gmns), (gmns, trips), (net, omx)):
        result = traffic.assign(network, demand, gap=1e-13)
        assert result.network.links == expected.network.links
        assert result.flow == pytest.approx(expected.flow, rel=1e-7)


def test_system_optimum_of_sioux_falls(tntp):
    result = traffic.assign(*tntp("SiouxFalls"), objective="so", gap=1e-12)
    assert result.objective == pytest.approx(7194256, abs=0.5)
    assert result.objective == pytest.approx(result.flow @ result.time)


def test_a_thread_count_gives_the_same_result_each_run(tntp):
    options = {"gap": 1e-12, "threads": 2, "algorithm": "pbgs"}
    runs = [traffic.assign(*tntp("Barcelona"), **options) for _ in range(3)]
    assert all((run.flow == runs[0].flow).all() for run in runs)
    assert runs[0].objective == pytest.approx(OPTIMA["Barcelona"], rel=1e-12)


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim", "ChicagoSketch"])
@pytest.mark.slow
def test_the_report_renders(name, tntp, page, tmp_path):
    result = traffic.assign(*tntp(name))
    result.write(tmp_path, report=True)
    page.goto((tmp_path / "report.html").as_uri())
    pixels = (
        "c => c.getContext('2d').getImageData(0, 0, c.width, c.height).data.filter(x => x).length"
    )
    assert page.locator("#map").evaluate(pixels) > 20_000
    assert page.locator("#map").bounding_box()["height"] > 300
    assert page.locator("#convergence circle").count() == len(result.history)
    assert page.locator("#congested tr").count() == 16


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_a_loose_gap_is_measured_by_a_pass_without_a_step(tntp, gap):
    """The check covers conservation too."""
    result, (links, first_through, demand) = (
        traffic.assign(*tntp("Winnipeg"), gap=gap),
        read_tntp(*tntp("Winnipeg")),
    )
    recomputed = relative_gap(links[:, :2], result.flow, result.time, demand, first_through)
    assert result.relative_gap == pytest.approx(recomputed, rel=1e-5) and recomputed <= gap
    assert result.history[-1].certified and not result.history[0].certified

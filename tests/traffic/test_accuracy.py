"""A comparison's errors cover the truth, which tightly converged solves supply, and its advice settles a change."""

import copy
from pathlib import Path

import numpy as np
import pytest
from roads import graph, grid

from pyomo_splt import traffic
from pyomo_splt.cli import main
from pyomo_splt.traffic import TrafficClass

TIGHT = 1e-13
STORED = Path(__file__).parent.parent / "stored"


def assert_covers(rough, exact):
    """Each figure is within its error of the truth, so one that is settled has the true sign."""
    for name, figure in rough.accuracy.items():
        truth = exact.accuracy[name]
        if figure.error is not None:
            assert abs(figure.change - truth.change) <= figure.error + truth.error + 1e-9, name
        if figure.settled and figure.error:
            assert figure.change * truth.change > 0, name


def keywords_for(model, trips):
    """Return the demand and the keywords of one kind of model."""
    lorries = {pair: count / 5 for pair, count in trips.items()}
    classes = [TrafficClass("car", trips), TrafficClass("lorry", lorries, pce=2.5)]
    return {
        "plain": (trips, {}),
        "costs": (trips, {"distance_weight": 0.5, "toll_weight": 1}),
        "classes": (classes, {}),
        "optimum": (trips, {"objective": "so"}),
        "logit": (trips, {"route_choice": traffic.Logit(0.5)}),
        "gravity": (trips, {"demand_model": traffic.Gravity(0.2)}),
        "modes": (trips, {"demand_model": traffic.ModeChoice(0.2, dict.fromkeys(trips, 8.0))}),
    }[model]


def check_grid(model, seed):
    roads, trips = grid(seed)
    for place, (*_, data) in enumerate(roads.edges(data=True)):
        data["toll"] = float(place % 7 == 0)
    demand, keywords = keywords_for(model, trips)
    network = traffic.read_network(roads)
    exact = traffic.assign(network, demand, gap=TIGHT, **keywords)
    for factor in (0.7, 1.02):
        changed = copy.deepcopy(network)
        changed.capacity[exact.flow.argmax()] *= factor
        truth = traffic.compare(exact, traffic.assign(changed, demand, gap=TIGHT, **keywords))
        assert truth.accuracy["total_time"].settled
        for gap in (1e-2, 1e-4, 1e-7):
            runs = [
                traffic.assign(each, demand, gap=gap, **keywords) for each in (network, changed)
            ]
            assert_covers(traffic.compare(*runs), truth)


MODELS = ["plain", "costs", "classes", "optimum", "logit", "gravity", "modes"]


@pytest.mark.parametrize("model", MODELS)
def test_the_errors_cover_the_truth(model):
    check_grid(model, 0)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_the_errors_cover_the_truth_on_many_grids(model):
    for seed in range(1, 13):
        check_grid(model, seed)


def test_the_error_has_its_closed_form():
    """On one road with the time 10 + flow, the error is √(2G · 30²) + 2G."""
    summary = traffic.assign(graph((1, 2, 10, 1), (1, 2, 39.9, 1)), {(1, 2): 30}, gap=0.1).summary()
    gap = 30 * (40 - 39.9)
    assert summary["total_time"] == pytest.approx(1200)
    assert summary["errors"]["total_time"] == pytest.approx(30 * (2 * gap) ** 0.5 + 2 * gap, 1e-4)


def check_public_network(files, ranks, gaps):
    network = traffic.read_network(files[0])
    demand = traffic.read_demand(files[1])
    exact = traffic.assign(network, demand, gap=TIGHT)
    by_delay = np.argsort(-exact.flow * (exact.time - network.free_flow_time))
    for rank, factor in zip(ranks, (1.5, 0.7, 1.1), strict=False):
        changed = copy.deepcopy(network)
        changed.capacity[by_delay[rank]] *= factor
        truth = traffic.compare(exact, traffic.assign(changed, demand, gap=TIGHT))
        for gap in gaps:
            before = traffic.assign(network, demand, gap=gap)
            after = traffic.assign(changed, demand, gap=gap, warm_start=before)
            assert_covers(traffic.compare(before, after), truth)
        runs = [traffic.assign(each, demand, gap=1e-10) for each in (network, changed)]
        assert traffic.compare(*runs).accuracy["users_benefit"].settled


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim"])
def test_the_errors_cover_the_truth_on_public_networks(tntp, name):
    check_public_network(tntp(name), (0, 10), (1e-3, 1e-5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["SiouxFalls", "Anaheim", "ChicagoSketch", "Barcelona", "Winnipeg"]
)
def test_the_errors_cover_the_truth_at_every_gap(tntp, name):
    check_public_network(tntp(name), (0, 10, 30), (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8))


def test_the_advised_gap_settles_a_benefit_on_chicago_sketch(tntp, save_table):
    net, trips = tntp("ChicagoSketch")
    demand = traffic.read_demand(trips)
    widened = traffic.read_network(net, changes=save_table("from,to,capacity\n813,473,1250\n"))

    def benefit(gap):
        before = traffic.assign(net, demand, gap=gap)
        after = traffic.assign(widened, demand, gap=gap, warm_start=before)
        return traffic.compare(before, after).accuracy["users_benefit"]

    rough = benefit(1e-4)
    assert not rough.settled
    fine = benefit(rough.gap_needed)
    assert fine.settled and fine.change == pytest.approx(1203, abs=1)


def test_a_congested_link_is_judged_by_its_own_accuracy(tntp, tmp_path, page):
    """On Anaheim, real changes are listed that one threshold for all links would hide."""
    net, trips = tntp("Anaheim")
    networks = [traffic.read_network(net), traffic.read_network(net)]
    exact = traffic.assign(net, trips, gap=TIGHT)
    networks[1].capacity[np.argsort(-exact.volume_capacity)[:30]] *= 1.2
    truth = traffic.assign(networks[1], trips, gap=TIGHT).flow - exact.flow
    runs = [traffic.assign(each, trips, gap=1e-4) for each in networks]
    comparison = traffic.compare(*runs)
    comparison.report(tmp_path / "page.html")
    page.goto((tmp_path / "page.html").as_uri())

    kinds = page.evaluate("JSON.parse(links.textContent).views[0].colour")
    drawn = [link for link, kind in zip(comparison.links, kinds, strict=True) if kind]
    for link in drawn:
        assert link.flow_change * truth[networks[0].links.index((link.tail, link.head))] > 0
    one_threshold = sum(10 * np.sqrt(run.relative_gap * np.mean(run.flow**2)) for run in runs)
    assert min(abs(link.flow_change) for link in drawn) < one_threshold
    assert "is within the runs' accuracy, and is left out" in page.inner_text("main")

    page.get_by_label("With unsettled changes").check()
    kinds = page.evaluate("JSON.parse(links.textContent).views[1].colour")
    largest = abs(comparison.links[0].flow_change)
    large = [abs(link.flow_change) > largest / 100 for link in comparison.links]
    assert [kind > 0 for kind in kinds] == large


def test_the_command_and_the_page_say_what_is_not_settled(tmp_path, monkeypatch, capsys, page):
    monkeypatch.chdir(tmp_path)
    roads, trips = grid(0)
    network = traffic.read_network(roads)
    before = traffic.assign(network, trips, gap=1e-3)
    before.write("before")
    network.capacity[before.flow.argmax()] *= 1.05
    traffic.assign(network, trips, gap=1e-3).write("after")
    advice = (
        f"a gap of {traffic.compare('before', 'after').accuracy['users_benefit'].gap_needed:.0e}"
    )

    assert main(["compare", "before", "after", "--report"]) == 0
    said = capsys.readouterr().out
    assert "not settled: needs gap" in said and advice in said
    page.goto(Path("comparison.html").absolute().as_uri())
    assert advice in page.locator(".warning").first.inner_text()
    benefit = page.locator("dd").first.inner_text()
    assert "±" in benefit and "not settled" in benefit


def test_an_error_that_the_gap_does_not_bound_is_unknown():
    roads = graph((1, 2, 10, 1, {"max_flow": 12}), (1, 2, 20, 1))
    capped = traffic.assign(roads, {(1, 2): 30})
    for comparison, why in (
        (traffic.compare(capped, capped), "hard capacities bind"),
        (traffic.compare(STORED / "result-5-logit", STORED / "result-5-logit"), "earlier release"),
    ):
        assert comparison.accuracy["users_benefit"][1:] == (None, False, None)
        assert why in str(comparison)

"""Balancing to trip ends, arithmetic on demands, square frames, and files of several matrices."""

import io
from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_splt import traffic
from pyomo_splt.core.errors import InputError, OptionError


def dense(demand, count):
    matrix = np.zeros((count, count))
    for (origin, destination), trips in demand.to_dict().items():
        matrix[origin - 1, destination - 1] = trips
    return matrix


def notes(demand):
    return " ".join(demand.provenance.notes)


def tntp(path, tags):
    path.write_text(f"<NUMBER OF ZONES> 2\n{tags}\n<END OF METADATA>\nOrigin 1\n2 : 10;\n")
    return traffic.read_demand(path)


def two_way_road():
    roads = nx.DiGraph([(1, 2), (2, 1)])
    nx.set_edge_attributes(roads, 1, "free_flow_time")
    nx.set_edge_attributes(roads, 100, "capacity")
    return roads


@settings(max_examples=120, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 5), st.sampled_from([1, 0.1, 1e5 / 3]))
def test_a_seed_is_fitted_exactly_when_halls_condition_holds(number, count, unit):
    random = np.random.default_rng(number)
    seed = 10 ** random.uniform(-6, 6, (count, count)) * (random.random((count, count)) < 0.65)
    produced = random.integers(0, 5, count)
    attracted = random.permutation(produced)
    groups = (list(rows) for k in range(count) for rows in combinations(range(count), k + 1))
    if any(produced[rows].sum() > attracted[seed[rows].any(axis=0)].sum() for rows in groups):
        with pytest.raises(InputError, match="cannot be met: zone"):
            traffic.balance(produced * unit, attracted * unit, seed)
        return
    fit = dense(traffic.balance(produced * unit, attracted * unit, seed), count)
    assert fit.sum(axis=1) == pytest.approx(produced * unit, rel=1e-8)
    assert fit.sum(axis=0) == pytest.approx(attracted * unit, rel=1e-8)
    # Each cell is the seed's, times a factor of its row and one of its column.
    rows, columns = fit.nonzero()
    factors = np.hstack([np.eye(count)[rows], np.eye(count)[columns]])
    logs = np.log(fit[rows, columns] / seed[rows, columns])
    assert factors @ np.linalg.lstsq(factors, logs)[0] == pytest.approx(logs, abs=1e-7)


@pytest.mark.parametrize("spare", [0, 1e-6, 1e-3])
def test_tight_totals_are_met(spare):
    seed = {(1, 1): 1, (1, 2): 1, (2, 2): 1}
    fit = dense(traffic.balance([10 + spare, 10], [10, 10 + spare], seed), 2)
    assert fit == pytest.approx(np.array([[10, spare], [0, 10]]), abs=1e-9)


def test_zones_that_cannot_be_met_are_named():
    with pytest.raises(InputError, match=r"zone 3 produces 2 .* no such zone; zone 2 produces 1 "):
        traffic.balance({1: 1, 2: 1, 3: 2}, {2: 4}, {(1, 2): 1})
    seed = np.ones((6, 6))
    seed[:2, 1:] = 0
    with pytest.raises(
        InputError, match="zones 1, 2 produce 20 trips, while zone 1 attracts 19.99 "
    ):
        traffic.balance([10] * 6, [19.99, 0.01, 10, 10, 10, 10], seed)


def test_sums_may_differ_only_by_rounding():
    demand = traffic.balance({1: 5000, 2: 5000}, {3: 5000, 4: 5001})
    assert demand.trips.sum() == pytest.approx(10_000)
    assert "10,001" in notes(demand)
    with pytest.raises(InputError, match="up to 10,000 and the attractions to 10,009"):
        traffic.balance({1: 5000, 2: 5000}, {3: 5000, 4: 5009})
    apart = traffic.balance({1: 5000, 2: 5000}, {3: 4999, 4: 5001}, {(1, 3): 1, (2, 4): 1})
    assert apart.to_dict() == pytest.approx({(1, 3): 5000, (2, 4): 5000})


@pytest.mark.parametrize(
    "bad",
    [{1: -1}, {1: np.nan}, {1: "5"}, {1: 1, "1": 1}, [1, 1], pd.DataFrame({"a": [1], "b": [1]})],
)
def test_bad_trip_ends_are_refused(bad):
    with pytest.raises(InputError, match="productions"):
        traffic.balance(bad, {2: 2})


def test_a_flat_seed_gives_the_product_of_the_trip_ends():
    demand = traffic.balance([5, 6, 7], [7, 6, 5])
    assert dense(demand, 3) == pytest.approx(np.outer([5, 6, 7], [7, 6, 5]) / 18)
    assert f"{(35 + 36 + 35) / 18**2:.1%} of its trips within zones" in notes(demand)
    assert not notes(traffic.balance({"home": 5}, {"work": 5}))


def test_gravity_starts_from_trip_ends():
    roads = nx.cycle_graph([1, 2, 3, 4, 5]).to_directed()
    nx.set_edge_attributes(roads, 2, "free_flow_time")
    nx.set_edge_attributes(roads, 100, "capacity")
    produced = pd.Series({"1": 90, "2": 40, "3": 0, "4": 70, "5": 50})
    attracted = {5: 20, 4: 30, 3: 100, 2: 60, 1: 40}
    start = traffic.balance(produced, attracted)
    result = traffic.assign(roads, start, demand_model=traffic.Gravity(0.3))
    trips = dense(result.demand(), 5)
    assert trips.sum(axis=1) == pytest.approx(produced.to_numpy(), abs=1e-4)
    assert trips.sum(axis=0) == pytest.approx([40, 60, 100, 30, 20], abs=1e-4)
    assert trips[0, 1] > dense(start, 5)[0, 1] + 1


def test_arithmetic_unites_zones_and_shares_nothing():
    first = traffic.read_demand({(1, 2): 10, (2, 1): 20})
    second = traffic.read_demand({(3, 2): 8, (2, 1): 4})
    total = sum([np.float32(0.5) * first, first.T * np.int64(2), second / 4])
    assert total.to_dict() == {(1, 2): 45, (2, 1): 31, (3, 2): 2}
    assert not notes(total)
    for made in (first.T, 1 * first, first / 1, sum([first]), first + second):
        for array in (made.origin, made.destination, made.trips):
            array[:] = 0
        made.zones.clear()
        made.provenance.notes.append("changed")
        made.defaults["toll_weight"] = 1
    assert first.to_dict() == {(1, 2): 10, (2, 1): 20}
    assert not notes(first) and not first.defaults


@pytest.mark.parametrize("factor", [-1, np.nan, np.inf, "2", np.ones(2)])
def test_a_bad_factor_is_refused(factor):
    demand = traffic.read_demand({(1, 2): 10})
    with pytest.raises(OptionError, match="factor"):
        factor * demand
    with pytest.raises(OptionError, match="divisor"):
        demand / factor


def test_a_files_multiplier_stays_with_its_own_trips(tmp_path):
    tripled = tntp(tmp_path / "a.tntp", "<DEMAND MULTIPLIER> 3\n<TOTAL OD FLOW> 99")
    plain = traffic.read_demand({(2, 1): 5})
    for demand, flows in [
        (tripled + plain, [30, 5]),
        (plain + tripled + plain, [30, 10]),
        (2 * tripled + tripled.T, [60, 30]),
        (traffic.balance({1: 7}, {2: 7}, tripled), [7, 0]),
    ]:
        assert traffic.assign(two_way_road(), demand).flow == pytest.approx(flows)
        assert "says 99" in notes(demand)
    tripled.write(tmp_path / "one.omx")
    traffic.write_demand(tmp_path / "several.omx", {"am": tripled})
    for name in ("one.omx", "several.omx"):
        assert traffic.read_demand(tmp_path / name).to_dict() == {(1, 2): 30}


def test_different_toll_factors_cannot_be_added(tmp_path):
    with pytest.raises(InputError, match="toll_weight to 1, and .* to 2"):
        tntp(tmp_path / "a.tntp", "<TOLL FACTOR> 1") + tntp(tmp_path / "b.tntp", "<TOLL FACTOR> 2")


@pytest.mark.parametrize(
    "rows, columns",
    [([2, 1], [1, 2]), ([1, 2], [4, 3]), (["a", "b"], ["d", "c"]), (["a", 1], [1, "c"])],
)
@pytest.mark.parametrize("name", [None, "zone"])
def test_a_frame_keeps_its_labels_when_saved(rows, columns, name, tmp_path):
    frame = pd.DataFrame([[1, 2], [3, 4]], pd.Index(rows, name=name), columns)
    expected = {(o, d): frame.loc[o, d] for o in rows for d in columns}
    frame.rename(index=str, columns=str).to_parquet(tmp_path / "trips.parquet")
    sources = [frame, tmp_path / "trips.parquet"]
    if name is None:
        sources.append(pd.read_csv(io.StringIO(frame.to_csv())))
    for source in sources:
        assert traffic.read_demand(source).to_dict() == expected


@pytest.mark.parametrize("name", [None, "zone"])
def test_evenly_spaced_labels_are_read_from_parquet(name, tmp_path):
    frame = pd.DataFrame([[0, 2], [3, 0]], pd.RangeIndex(1, 3, name=name), ["1", "2"])
    frame.to_parquet(tmp_path / "trips.parquet")
    assert traffic.read_demand(tmp_path / "trips.parquet").to_dict() == {(1, 2): 2, (2, 1): 3}


def test_zones_name_only_the_sides_that_have_no_labels():
    frame = pd.DataFrame([[0, 2], [3, 0]])
    assert "0 to 1" in notes(traffic.read_demand(frame))
    assert traffic.read_demand(frame, zones=[7, 5]).to_dict() == {(7, 5): 2, (5, 7): 3}
    frame.columns = [5, 7]
    assert traffic.read_demand(frame, zones=[5, 7]).to_dict() == {(5, 7): 2, (7, 5): 3}
    with pytest.raises(InputError, match="differ from zones="):
        traffic.read_demand(frame, zones=[7, 5])


@pytest.mark.parametrize("name", ["day.omx", "day.csv"])
def test_demands_with_different_zones_share_a_file(name, tmp_path):
    matrices = {"am": {(1, 2): 5.5}, "pm": {("port", 2): 1 / 3, (2, 1): 7}, 2040: {(9, 9): 1}}
    traffic.write_demand(tmp_path / name, matrices)
    for matrix, trips in matrices.items():
        found = traffic.read_demand(tmp_path / name, matrix=matrix).to_dict()
        assert {pair: value for pair, value in found.items() if value} == trips


@pytest.mark.parametrize(
    "name, matrices",
    [("a.omx", []), ("a.omx", ["a/b"]), ("a.csv", ["am", "AM"]), ("a.csv", ["to"])],
)
def test_names_that_would_not_read_back_are_refused(name, matrices, tmp_path):
    with pytest.raises(OptionError):
        traffic.write_demand(tmp_path / name, {matrix: {(1, 2): 1} for matrix in matrices})
    assert not (tmp_path / name).exists()

"""Which links a row of changes names, and what the user is told about it."""

from pathlib import Path

import pytest
from small_networks import LINKS, ROADS, notes, saved

from pyomo_splt import InputError, traffic


def test_a_row_copied_from_the_network_changes_nothing(save_table):
    network = traffic.read_network(
        save_table(ROADS),
        changes=save_table("link_id,from,to,time,capacity,lanes\n1,1,2,10,2000,2\n"),
    )
    assert network.capacity[0] == 2000 or "each lane" in notes(network)


def test_an_id_and_nodes_that_disagree_are_refused(save_table):
    with pytest.raises(InputError):
        traffic.read_network(
            save_table(ROADS), changes=save_table("link_id,from,to,time,capacity\n3,2,3,1,500\n")
        )


def test_a_change_to_one_direction_leaves_the_other(save_table):
    roads = save_table("link_id,from,to,time,capacity\n7,1,2,10,1000\n")
    network = traffic.read_network(
        roads, two_way=True, changes=save_table("link_id,from,to,capacity\n7,2,1,400\n")
    )
    assert dict(zip(network.links, network.capacity, strict=True)) == {(1, 2): 1000, (2, 1): 400}


def test_a_change_to_no_capacity_closes_a_road_of_constant_time(save_table):
    roads = save_table(
        "from,to,time,capacity,alpha\n1,2,10,2000,0\n1,3,8,1000,0.15\n3,2,8,1000,0.15\n"
    )
    result = traffic.assign(
        traffic.read_network(roads, changes=save_table("from,to,capacity\n1,2,0\n")), {(1, 2): 100}
    )
    assert result.flow[0] == 0 or "open" in " ".join(result.notes)


def test_renamed_columns_serve_the_changes_too(save_table):
    roads, changes = (
        save_table("from,to,time,AMCAP\n1,2,10,1000\n"),
        save_table("from,to,AMCAP\n1,2,1500\n"),
    )
    assert (
        traffic.read_network(roads, columns={"capacity": "AMCAP"}, changes=changes).capacity[0]
        == 1500
    )


@pytest.mark.usefixtures("two_roads")
def test_check_lists_each_change_and_a_note_gives_the_capacity_beside_lanes():
    network = traffic.read_network(
        "links.csv", changes=saved("c.csv", "link_id,lanes,capacity\n2,3,900\n")
    )
    found = traffic.check(network)
    assert (
        "c.csv: link 2 (1>2): capacity 20 becomes 2700" in found.facts
        and "is now 2,700" in " ".join(found.notes)
    )


@pytest.mark.usefixtures("two_roads")
def test_a_row_of_totals_among_the_changes_is_named():
    Path("net.csv").write_text(LINKS)
    Path("new.csv").write_text("link_id,from,to,free_flow_time,capacity\n3,2,3,5,9\nTotal,2,3,5,9")
    notes = traffic.assign(traffic.read_network("net.csv", changes="new.csv"), {(1, 3): 1}).notes
    assert any("line 3 looks like a row of totals" in note for note in notes)


@pytest.mark.usefixtures("two_roads")
def test_a_comparison_gives_a_new_link_the_id_that_its_result_does():
    Path("net.csv").write_text("from,to,free_flow_time,capacity\n1,2,10,10")
    Path("new.csv").write_text("from,to,free_flow_time,capacity\n2,3,5,9")
    before, after = (
        traffic.assign(traffic.read_network("net.csv", changes=changes), {(1, 2): 5})
        for changes in (None, "new.csv")
    )
    traffic.compare(before, after).report("change.html")
    assert f"<td>{after.network.link_ids[1]}<" in Path("change.html").read_text(encoding="utf-8")

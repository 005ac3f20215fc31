"""Files as people save them give the right numbers, or an error that names the line."""

import re

import h5py
import numpy as np
import pytest

from pyomo_splt import InputError
from pyomo_splt.traffic import assign, read_demand, read_network

LINKS = "from,to,free_flow_time,capacity\n1,2,1.5,1000\n2,1,2.25,500\n"
NET = """<NUMBER OF ZONES> 2
<NUMBER OF LINKS> 2
<END OF METADATA>
~\tinit\tterm\tcapacity\tlength\tfft\tb\tpower\tspeed\ttoll\ttype\t;
\t1\t2\t1000\t1\t1.5\t0.15\t4\t0\t7\t1\t;
\t2\t1\t500\t1\t2.25\t0.15\t4\t0\t0\t1\t;
"""
TRIPS = "<NUMBER OF ZONES> 2\n<END OF METADATA>\nOrigin 1\n 2 : 5;\nOrigin 2\n 1 : 1;\n"


@pytest.fixture
def save(tmp_path):
    def write(content, name="file.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def omx(path, matrices, **lookups):
    with h5py.File(path, "w") as file:
        for group, members in (("data", matrices), ("lookup", lookups)):
            for name, values in members.items():
                file[f"{group}/{name}"] = values
    return path


@pytest.mark.parametrize(
    "content",
    [
        LINKS,
        LINKS.encode("utf-8-sig"),
        LINKS.encode("utf-16"),
        LINKS.encode("utf-16-be"),
        LINKS.replace("\n", "\r\n"),
        LINKS.replace("\n", "\r"),
        LINKS.replace(",", ";").replace(".", ","),
        "sep=;\n" + LINKS.replace(",", ";"),
        LINKS.replace(",", "\t"),
        LINKS.replace(",", " , "),
        "Roads, 2026\n,,,\n" + LINKS.replace("\n2", "\n,,,\n\n2"),
        "From;To;Free Flow Time;CAPACITY\n1;2,0;1,5;1.000\n2;1;2,25;5e2",
        'capacity,name,to,from,time\n"1,000","a, b",2,1,1.5\n500,,1,2,2.25\n',
        NET,
        NET.replace("\n", "\r\n").encode("utf-16"),
        NET.replace("\t;", ";").replace("1000", "1e+003").replace("DATA>", "DATA> ~ text\t1"),
        NET.replace("\t;", "").replace("\t", "  "),
        NET.replace("\t4\t0\t7", "\t4\t\t7"),
        (NET + "~ caf\xe9\n").encode("cp1252"),
    ],
)
def test_link_tables(content, save):
    network = read_network(save(content, "links.txt"))
    assert network.links == [(1, 2), (2, 1)]
    assert network.free_flow_time.tolist() == [1.5, 2.25] and network.capacity.tolist() == [
        1000,
        500,
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LINKS.replace("2.25", ""), "line 3: free_flow_time is blank"),
        (LINKS.replace("2.25", "NaN"), "line 3: free_flow_time is 'NaN'"),
        (LINKS.replace("2.25", "-1"), "line 3: link 2>1 has free_flow_time -1"),
        (LINKS.replace("2.25", "2,25"), "line 3: more cells.*decimal commas"),
        (LINKS.replace("\n2,", "\n,"), "line 3: from is blank"),
        (LINKS.replace("capacity", "size"), "no header with the columns"),
        (
            "from;to;time;capacity\n1;2;3;1,000\n",
            "line 2: capacity '1,000' may have a decimal mark",
        ),
        ("from,to,time,capacity,delay\n1,2,3,4,cubic\n", "line 2: link 1>2 has delay cubic"),
        ("from,to,time,capacity,time\n1,2,3,4,5\n", "line 1: two columns"),
        ("from,to,time,capacity\n", "no links"),
        (LINKS.replace("\n2", "\nK\xf6ln").encode("cp1252"), "line 3: the text is not utf-8"),
        (b"PK\x03\x04", "workbook"),
        (NET.replace("2.25", ""), "line 6: free_flow_time is blank"),
        (NET.replace("2.25", "nan"), "line 6: free_flow_time is 'nan'"),
        (NET.replace("2.25", "2,25"), "line 6: free_flow_time is '2,25'"),
        (NET.replace("\t500", "\t-500"), "line 6: link 2>1 has capacity -500"),
        (NET.replace("LINKS> 2", "LINKS> 3"), "line 6: the file ends after 2 links"),
        (NET.replace("ZONES> 2", "ZONES> 1e12"), "line 1: .* zones is past the limit"),
        (NET[:-20], "line 6: expected"),
    ],
)
def test_bad_link_tables(content, message, save):
    path = save(content, "links.txt")
    with pytest.raises(InputError, match=f"^{re.escape(str(path))}.*{message}"):
        read_network(path)


def test_a_named_encoding(save):
    path = save(LINKS.replace("\n2", "\nK\xf6ln").encode("cp1252"))
    assert read_network(path, encoding="cp1252").links[1] == ("K\xf6ln", 1)


def test_tntp_quirks(save):
    trips = save(TRIPS, "trips.txt")
    tagged = save("<TOLL FACTOR> 2\n<DISTANCE FACTOR> 3\n<DEMAND MULTIPLIER> 10\n" + NET, "a.tntp")
    result = assign(tagged, trips)
    assert result.flow.tolist() == [50, 10] and result.cost - result.time == pytest.approx([17, 3])
    assert assign(tagged, trips, demand_multiplier=1).flow.tolist() == [5, 1]
    assert read_network(save(NET.replace("toll\ttype", "critical_speed\tlanes"))).toll.tolist() == [
        0,
        0,
    ]
    extra = "1 2 0 1 1 .15 4 0 0 1;\n1 2 9 1 inf .15 4 0 0 1\n\t1\t2\t0\t1\t\t.15\t4\t0\t0\t1\n"
    extra += "1 2147483648 1 1 1 1 0 0 0 1\n"
    result = assign(save(NET.replace("LINKS> 2", "LINKS> 6") + extra), trips)
    assert result.flow.tolist() == [5, 1, 0, 0, 0, 0] and result.time[2:].tolist() == [
        np.inf
    ] * 3 + [2]


@pytest.mark.parametrize(
    "content",
    [
        TRIPS,
        TRIPS.replace("5;", "5 ~ 1 : 9;\n1:0").replace("Origin 2", "Origin 3\n\nOrigin\t2.0"),
        "origin,destination,trips\n2,1,1\n1,2,5\n",
        "d_zone_id;o_zone_id;volume\n2;1;2,5\n1;2;1\n2;1;2,5\n",
        ",1,2\n1,0,5\n2,1,0\n",
        "zone,1.0E+00,2e+00,\n1,0,5,\n2,1,0,\n",
        "Peak hour\n\nzone;2;1\n1;5;0\n2;0;1\n",
        "from/to,1.0,2.0\n2,1,0\n1,0,5\n",
        None,
    ],
)
def test_demand_is_never_transposed(content, save, tmp_path):
    path = (
        save(content, "od.txt") if content else omx(tmp_path / "od.omx", {"all": [[0, 5], [1, 0]]})
    )
    assert assign(save(LINKS), path).flow.tolist() == [5, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TRIPS.replace(": 1", ": -1"), "line 6: the demand from 2 to 1 is -1"),
        (TRIPS.replace(": 1", ": NaN"), "line 6: .* is blank or NaN"),
        (TRIPS.replace(": 1", ": "), "line 6: expected entries"),
        (TRIPS.replace(": 1", ": one"), "line 6: an entry is 'one'"),
        (TRIPS.replace(" 1 :", " 9 :"), "line 6: zone 9 is not in network"),
        (TRIPS.replace("Origin 1", ""), "line 4: expected 'Origin'"),
        ("o,d,trips\n1,2,5\n2,1,-1\n", "line 3: the demand from 2 to 1 is -1"),
        ("o,d,trips\n1,2,5\n2,1,\n", "line 3: trips is blank"),
        ("o,d,trips\n1,2,5\n2,B,1\n", "line 3: zone 'B' is not in network"),
        ("o,d,cars,vans\n1,2,5,1\n", "line 1: no column is named trips"),
        (",1,2\n1,0,5\n2,,0\n", "line 3: .* is blank or NaN"),
        (",1,2\n1,0,5\n", "line 2: the matrix has no row"),
        (",1,2\n1,0,5\n2,1,0\nTotal,1,5\n", "line 4: zone 'Total' has a row"),
        ("0,5\n1,0\n", "line 1: expected a header"),
    ],
)
def test_bad_demand(content, message, save):
    with pytest.raises(InputError, match=f"od.txt, {message}"):
        assign(save(LINKS), save(content, "od.txt"))


def test_zones_are_ids_and_not_positions(save, tmp_path):
    ring = "from,to,time,capacity\n{1},{2},1,9\n{2},{0},1,9\n{0},{1},1,9\n"
    square = save("zone,3,1,2\n3,0,7,0\n1,0,0,5\n2,0,0,0\n", "od.csv")
    assert assign(save(ring.format(1, 2, 3)), square).flow.tolist() == [0, 7, 5]
    trips = {"am": [[0, 5, 0], [0, 0, 0], [7, 0, 0]], "pm": np.zeros((3, 3))}
    path = omx(tmp_path / "od.omx", trips, taz=[10, 20, 30], name=[b"c", b"a", b"b"])
    for lookup, ids, flow in (("taz", (10, 20, 30), [0, 7, 5]), ("name", "abc", [7, 5, 0])):
        demand = read_demand(path, matrix="am", lookup=lookup)
        assert assign(save(ring.format(*ids)), demand).flow.tolist() == flow
    with pytest.raises(InputError, match="--matrix; it has am, pm"):
        read_demand(path)


def test_bad_omx(tmp_path, save):
    with h5py.File(tmp_path / "huge.omx", "w") as file:
        file.create_dataset("data/m", (10**7, 10**7), float, chunks=(1, 1000))
    for path, message in (
        (tmp_path / "huge.omx", "past the limit"),
        (omx(tmp_path / "a.omx", {"m": np.ones((2, 3))}), "not a square"),
        (omx(tmp_path / "b.omx", {"m": np.ones((2, 2))}, z=[1, 1]), "zone 1 is listed twice"),
        (omx(tmp_path / "c.omx", {"m": [[0, -1], [0, 0]]}), "from 1 to 2 is -1"),
        (save("text", "d.omx"), "no readable OMX"),
    ):
        with pytest.raises(InputError, match=message):
            read_demand(path)


def test_gmns(save, tmp_path):
    save("node_id,zone_id,x_coord,y_coord\na,1,0,0\nb,1,0,1\nc,2.0,1,0\n", "node.csv")
    save("long_length,speed\nmeters,kph\n", "config.csv")
    save("o_zone_id,d_zone_id,volume\n1,2,5\n2,1,1\n", "demand.csv")
    links = (
        "link_id,from_node_id,to_node_id,directed,length,free_speed,lanes,capacity,allowed_uses,VDF_fftt1,VDF_cap1\n"
        'x,a,c,false,1500,45,3,100,,,\ny,b,c,TRUE,1,1,3,100,auto,50,70\nz,c,b,1,1,60,1,100,"walk,bike",,\n'
    )
    save(links, "link.csv")
    result = assign(tmp_path, tmp_path)
    network = result.network
    assert network.links == [("a", "c"), ("c", "a"), ("b", "c"), ("c", "b")]
    assert network.link_ids == list("xxyz") and network.capacity.tolist() == [300, 300, 70, 100]
    assert network.free_flow_time == pytest.approx([2, 2, 50, 0.001])
    assert result.flow.tolist() == [5, 1, 0, 0]
    for old, new, message in (
        ("y,b", "y,q", "line 3: node q is not in"),
        ("1500,45", "1500,", "line 2: free_flow_time"),
    ):
        save(links.replace(old, new), "link.csv")
        with pytest.raises(InputError, match=f"link.csv, {message}"):
            read_network(tmp_path)


def test_changes(save):
    net = save(NET, "net.tntp")
    network = read_network(
        net, changes=save("from,to,capacity,delay,preload,remarks\n2,1,,conical,9,x\n")
    )
    assert network.capacity.tolist() == [1000, 500] and network.preload.tolist() == [0, 9]
    assert network.alpha.tolist() == [0.15, 4]
    for text, message in (
        ("link_id,capacity\n7,1\n", "line 2: network net has no link 7"),
        ("link_id,capacity\n1,-1\n", "line 2: the link has capacity -1"),
        ("link_id,capasity\n1,1\n", "did you mean 'capacity'"),
    ):
        with pytest.raises(InputError, match=message):
            read_network(net, changes=save(text))

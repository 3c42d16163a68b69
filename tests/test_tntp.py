"""The traffic example on TNTP files, as people save them, against equilibria worked by hand."""

import gzip
import importlib
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
import torch

# Zones 1, 2 and 3. From 1 to 2 there are two parallel roads to node 40, which cost 10 + v and
# 16 + v^2 / 2, and a way through zone 3 that is free but closed to through traffic.
NETWORK = """\
<NUMBER OF ZONES> 3
<FIRST THRU NODE> 4
<NUMBER OF LINKS> 5
<END OF METADATA>

~ Straßen für Köln
~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\tlink_type\t;
\t1\t40\t5\t2\t10\t0.5\t1\t50\t3\t1\t;
\t1\t40\t2\t1\t16\t0.125\t2\t50\t0\t1\t;
\t40\t2\t0\t0\t1\t0\t0\t50\t0\t1\t;
\t1\t3\t9\t0\t0\t0.15\t4\t50\t0\t1\t;
\t3\t2\t9\t0\t0\t0.15\t4\t50\t0\t1\t;
"""
TRIPS = """\
<NUMBER OF ZONES> 3
<TOTAL OD FLOW> 18.5
<END OF METADATA>

Origin\t1
    1 :    5.0;    2 :   10.0;    3 :    1.5;
Origin\t3
    1 :    0.0;    2 :    2.0;
"""


@pytest.fixture
def traffic(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    return importlib.import_module("traffic")


@pytest.fixture
def files(tmp_path):
    def write(network=NETWORK, trips=TRIPS, save=str.encode):
        paths = tmp_path / "net.tntp", tmp_path / "trips.tntp"
        for path, text in zip(paths, (network, trips), strict=True):
            path.write_bytes(save(text))
        return paths

    return write


@pytest.fixture
def run(traffic, tmp_path, monkeypatch):
    def volumes_and_costs(*arguments):
        monkeypatch.setattr(sys, "argv", ["traffic", *map(str, arguments), f"--out={tmp_path}"])
        traffic.main()
        return np.loadtxt(tmp_path / "flows.tntp", skiprows=1).T[2:]

    return volumes_and_costs


def test_used_roads_cost_the_same_and_no_route_crosses_a_zone(run, files, capsys):
    volumes, costs = run(*files())
    assert volumes == pytest.approx([8, 2, 10, 1.5, 2], abs=1e-5)
    assert costs == pytest.approx([18, 18, 1, 0, 0], abs=1e-5)
    assert abs(float(capsys.readouterr().out.split("shortest paths:")[1].split()[0])) < 1e-6


def test_zones_are_open_without_a_first_thru_node(run, files):
    volumes, _ = run(*files(NETWORK.replace("<FIRST THRU NODE> 4\n", "")))
    assert volumes == pytest.approx([0, 0, 0, 11.5, 12], abs=1e-5)


@pytest.mark.parametrize(
    "metadata, flags",
    [
        ("<TOLL FACTOR> 2\n<DISTANCE FACTOR> 2\n", []),
        ("<TOLL FACTOR> 9\n", ["--toll-factor=2", "--distance-factor=2"]),
    ],
)
def test_tolls_and_distances_add_to_the_cost(run, files, metadata, flags):
    volumes, costs = run(*files(metadata + NETWORK), *flags)
    assert [*volumes[:2], *costs[:2]] == pytest.approx([6, 4, 26, 26], abs=1e-5)


def test_the_gap_of_flows_that_are_no_equilibrium(traffic, files):
    network_file, trip_file = files()
    network = traffic.read_network(network_file)
    assignment = traffic.Assignment(network, traffic.read_trips(trip_file, network))
    all_on_one_road = torch.tensor([10, 0, 10, 1.5, 2], dtype=torch.float64)
    assert assignment.relative_gap(all_on_one_road) == pytest.approx(21 / 17 - 1)


@pytest.mark.parametrize(
    "flags, volumes, costs",
    [([], [0, 10], [np.inf, 66]), (["--zero-capacity=unlimited"], [10, 0], [10, 16])],
)
def test_a_link_of_no_capacity_is_closed_or_unlimited(run, files, flags, volumes, costs):
    found = run(*files(NETWORK.replace("\t40\t5\t", "\t40\t0\t")), *flags)
    assert found[:, :2] == pytest.approx(np.array([volumes, costs]))


@pytest.mark.parametrize(
    "header, row, toll",
    [
        ("", "1 2 3 4 5 6 7 8 9 10", 9),
        ("~ Roads from A to B have capacity and length", "1 2 3 4 5 6 7 8 9 10", 9),
        ("~ from to capacity length t0 b power", "1 2 3 4 5 6 7 8 9 10", 9),
        (
            "~ from to capacity length fft b power speed critical_speed lanes",
            "1 2 3 4 5 6 7 8 9 2",
            0,
        ),
        ("~ from to capacity length fft b power critical speed toll", "1 2 3 4 5 6 7 8 9", 9),
        ("link id,toll,to,from,length,capacity,fftt,beta,alpha,name", "8,9,2,1,4,3,5,7,6,Ring", 9),
        (
            "~ Init node Term node Capacity (veh/h) Length (ft) Free Flow Time (min) B Power "
            "Speed limit (ft/min) Toll Link type ;",
            "1 2 3 4 5 6 7 8 9 10 ;",
            9,
        ),
    ],
)
def test_columns_are_read_by_their_names(traffic, files, header, row, toll):
    network = traffic.read_network(files(f"{header}\n{row}")[0])
    names = ("tail", "head", "capacity", "length", "free_time", "b", "power", "toll")
    assert [getattr(network, name).item() for name in names] == [1, 2, 3, 4, 5, 6, 7, toll]


def gap_by_floyd_and_warshall(network, trips, volumes):
    costs = network.free_time * (1 + network.b * (volumes / network.capacity) ** network.power)
    size = network.tail.max() + 1
    distance = np.full((size, size), np.inf)
    np.minimum.at(distance, (network.tail, network.head), costs)
    for node in range(network.first_thru_node, size):
        distance = np.minimum(distance, distance[:, node, None] + distance[node])
    return volumes @ costs / sum(count * distance[pair] for pair, count in trips.items()) - 1


@pytest.mark.parametrize("pairs_in_a_solve", [1000, 40])
def test_a_city_carries_every_trip_on_a_shortest_path(traffic, monkeypatch, pairs_in_a_solve):
    monkeypatch.setattr("assignment.PAIRS_IN_A_SOLVE", pairs_in_a_solve)
    network, trips = traffic.city(nodes=60, links=180, zones=10)
    assignment = traffic.Assignment(network, trips)
    assert gap_by_floyd_and_warshall(network, trips, assignment.volumes().numpy()) > 1e-2
    reported, volumes = assignment.solve(1e-6), assignment.volumes().numpy()
    gap = gap_by_floyd_and_warshall(network, trips, volumes)
    assert gap < 1e-6 and reported == pytest.approx(gap, abs=1e-12)

    leaving, entering = (np.bincount(ends, volumes) for ends in (network.tail, network.head))
    starting, ending = (
        np.bincount(ends, list(trips.values())) for ends in zip(*trips, strict=True)
    )
    assert leaving[:11] == pytest.approx(starting) and entering[:11] == pytest.approx(ending)
    assert leaving[11:] == pytest.approx(entering[11:])


def test_capacities_may_be_folded_into_b(traffic):
    network, trips = traffic.city(nodes=60, links=180, zones=10)
    folded = replace(network, capacity=np.ones(180), b=network.b / network.capacity**4)
    assignment = traffic.Assignment(folded, trips)
    assignment.solve(1e-8)
    assert gap_by_floyd_and_warshall(network, trips, assignment.volumes().numpy()) < 1e-8


def test_no_flows_are_written_short_of_the_gap(run, files, monkeypatch, tmp_path):
    monkeypatch.setattr("assignment.MOST_ROUNDS", 0)
    with pytest.raises(SystemExit, match="The gap stayed above"):
        run(*files())
    assert not (tmp_path / "flows.tntp").exists()


SAVED = {
    **{
        encoding: lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "windows": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac": lambda text: text.replace("\n", "\r").encode("mac-roman"),
    "spaces": lambda text: text.replace("\t", "   ").strip().encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "no semicolons": lambda text: text.replace(";", "").encode(),
    "tight": lambda text: text.replace("\t;", ";").replace(" :    ", ":").encode(),
    "commas": lambda text: text.replace("\t", ",").replace(";", ",").encode(),
    "lower case": lambda text: text.lower().encode(),
    "comments": lambda text: text.replace("\n", " ~ checked 2 times\n\n# 1 : 2\n").encode(),
    "titled header": lambda text: text.replace("~\tinit", "~ Columns: init").encode(),
    "bare header": lambda text: text.replace("~\tinit", "init").encode(),
    "exponents": lambda text: text.replace("0.5", "5E-01").replace("10.0", "1e+1").encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_read_the_same_however_they_were_saved(traffic, files, name):
    expected = asdict(traffic.read_network(files()[0]))
    network_file, trip_file = files(save=SAVED[name])
    network = traffic.read_network(network_file)
    np.testing.assert_equal(asdict(network), expected)
    assert traffic.read_trips(trip_file, network) == {(1, 2): 10, (1, 3): 1.5, (3, 2): 2}


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("0.125", "0,125", "net.tntp, line 9: B must be a number.*decimal point"),
        ("\t16\t", "\tnan\t", "line 9: free flow time must be a number"),
        ("\t16\t", "\t-16\t", "line 9: free flow time must not be negative"),
        ("\t16\t", "\t\t", "line 9: this link has 9 fields, but the first has 10"),
        ("\t0.5\t1\t50\t3\t1", "", "line 8: a link needs"),
        ("\t40\t2\t0\t0\t1\t0", "\t40\t2\t0\t0\t1\t1", "No route .* --zero-capacity unlimited"),
        ("\t40\t5\t", "\t40.5\t5\t", "line 8: term node must be a whole number"),
        ("capacity\tlength", "lanes\tcapacity", "line 7: no column is named 'length'"),
        ("speed", "capacity", "line 7: two columns are named as the capacity"),
        ("~\tinit", "~\tlink id\tinit", "line 7: this names 11 columns, but the first link has 10"),
        ("LINKS> 5", "LINKS> 6", "line 3: <NUMBER OF LINKS> is 6, but the file has 5"),
        ("<END", "<FIRST THRU NODE> 1\n<END", "line 4: .* differs from that on line 2"),
        ("1.5;", "1,5;", "trips.tntp, line 6: a demand must be a number"),
        ("2 :   10.0", "2    10.0", "line 6: expected 'Origin 1' or entries"),
        ("3 :    1.5", "2 :    1.5", "line 6: the trips from 1 to 2 are given twice"),
        ("3 :    1.5", "7 :    1.5", "line 6: node 7 has trips, but is not in the network"),
        ("Origin\t1\n", "", "line 5: these trips come before any 'Origin'"),
        ("18.5", "28.5", "line 2: <TOTAL OD FLOW> is 28.5, but the trips add up to 18.5"),
        ("1 :    0.0", "1 :    0.1", "No route leads from node 3 to node 1"),
    ],
)
def test_a_mistake_is_named_with_its_line(run, files, old, new, message):
    with pytest.raises(SystemExit, match=message):
        run(*files(NETWORK.replace(old, new), TRIPS.replace(old, new)))


def test_the_wrong_file_is_named(run, files, tmp_path):
    for written, message in (
        (dict(network=TRIPS), "Give the network file first"),
        (dict(network="1,2,about 3,4,5,6,7\n2,1,3,4,5,6,7"), "line 1: a link needs"),
        (dict(network=""), "there are no links"),
        (dict(trips=""), "there are no trips"),
        (dict(save=lambda text: gzip.compress(text.encode())), "not text"),
        (dict(save=lambda text: text.encode("utf-16")[:-1]), "damaged"),
    ):
        with pytest.raises(SystemExit, match=message):
            run(*files(**written))
    with pytest.raises(SystemExit, match=r"absent\.tntp"):
        run(tmp_path / "absent.tntp", files()[1])

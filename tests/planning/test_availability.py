"""Availability, against formulas."""

import itertools
import json

import networkx as nx
import pytest

from tests.support.cases import cases
from tests.support.networks import network
from tests.support.processes import write_topology
from twinpath import Demand
from twinpath_controller import availability, load_topology

RING = "AB BC CD DE EA"


def test_on_a_ring_it_agrees_with_the_formula_for_each_protection():
    demands = [
        Demand("A", end, kind) for end, kind in (("B", "dedicated"), ("C", "dedicated"), ("C", "shared"), ("C", "none"))
    ]
    years = cases(10, quick=2)
    noise = (10 / years) ** 0.5  # The error of an estimate falls with the square root of the time simulated.
    found, p = availability(network(RING), demands, mttf=90, mttr=10, years=years), 0.9
    for row, hops in zip(found.connections, (1, 2, 2, 2), strict=True):
        low, high = row["ci95"]
        assert low < (1 - p**hops) * (1 - p ** (5 - hops)) < high < 1.35**noise * low
        assert row["minutes_a_year"] == pytest.approx(row["unavailability"] * 365.25 * 1440)
        assert row["double_failures_survived"] == pytest.approx(1 - hops * (5 - hops) / 10)
    assert found.protections[1]["unavailability"] == pytest.approx(
        sum(row["unavailability"] for row in found.connections[:2]) / 2
    )
    assert found.cuts == pytest.approx(5 * years * 8_766 / 100, rel=0.05 * noise)


@pytest.mark.parametrize("years", [0.6, 4])
def test_the_intervals_cover_the_truth_when_outages_are_few(years):
    truth, runs = (10 / 310) ** 2, cases(60, quick=4)
    found = [
        availability(
            network("AB ABx"),
            [Demand("A", "B", "dedicated")],
            mttf=300,
            mttr=10,
            years=years,
            seed=seed,
            double_failures=0,
        ).connections[0]
        for seed in range(runs)
    ]
    assert sum(row["ci95"][0] <= truth <= row["ci95"][1] < 1 for row in found) >= 0.93 * runs
    assert any(not row["outages"] for row in found) or years > 1


def test_a_risk_group_fails_as_one_and_rates_can_follow_lengths():
    links = network("AB BC CA", AB={"km": 1000, "risks": ("duct",)}, BC={"km": 0}, CA={"km": 0, "risks": ("duct",)})
    demands = [Demand("A", "B", "none"), Demand("B", "C", "none"), Demand("A", "B", "shared")]
    years = cases(50, quick=10)
    found = availability(links, demands, cuts_per_1000_km=20, risk_mttf=990, mttr=10, years=years)
    through, around, blocked = found.connections
    assert through["ci95"][0] < 0.01 < through["ci95"][1] and around["outages"] == 0 < around["ci95"][1]
    assert (blocked["reason"], blocked["unavailability"]) == ("no_risk_disjoint_route", None)
    assert found.cuts == pytest.approx(years * (20 + 8.77), rel=0.1 * (50 / years) ** 0.5)
    assert any("risk group duct" in each["failures"] for each in found.double_failures["worst"])


def test_with_wavelengths_to_spare_a_double_failure_darkens_just_what_it_disconnects():
    topology = load_topology("sndlib/abilene", wavelengths=32)
    ends = list(itertools.combinations(topology.node_index, 2))[::6]
    found, dark = (
        availability(topology, [Demand(*pair, "none") for pair in ends], mttf=1e6, years=1).double_failures,
        {},
    )
    for links in itertools.combinations(topology.links, 2):
        (graph := topology.to_networkx()).remove_edges_from((link.a, link.b, link.id) for link in links)
        dark[frozenset(link.id for link in links)] = sum(not nx.has_path(graph, *pair) for pair in ends)
    assert found["survived"] == pytest.approx(list(dark.values()).count(0) / found["tried"]) and found["pairs"] == len(
        dark
    )
    assert [each["dark"] for each in found["worst"]] == sorted(dark.values(), reverse=True)[:10]
    assert all(dark[frozenset(each["failures"])] == each["dark"] for each in found["worst"])


def test_the_command_prints_a_line_for_each_connection_and_writes_a_plot(twinpath, tmp_path):
    source, pairs = write_topology(network(RING), tmp_path / "net.json"), tmp_path / "pairs.csv"
    pairs.write_text("From,To,Protection\nA,C,Dedicated\nB,D,\n")
    flags = "availability", source, "--mttf=500", f"--years={cases(2, quick=1)}", "--out", tmp_path / "out"
    rows = twinpath(*flags, "--pairs", pairs, "--protection=none,shared", "--json")
    assert [(row["source"], row["protection"]) for row in rows] == [("A", "dedicated"), ("B", "none"), ("B", "shared")]
    assert json.loads((tmp_path / "out" / "availability.json").read_text())["connections"] == rows
    assert (tmp_path / "out" / "availability.png").read_bytes().startswith(b"\x89PNG")
    assert "the mean of 2" in (text := twinpath(*flags, "--connections=6")) and twinpath(*flags, "--load=6") == text
    (settings := tmp_path / "settings.toml").write_text("load = 20\ncuts-per-1000-km = 3")
    twinpath(*flags, "--pairs", pairs, "--config", settings, "--years=0.1")
    assert "need at least 1 --years" in twinpath.stderr
    for more, cause in (
        ("--cuts-per-1000-km=3", "either"),
        ("--risk-mttf=9", "has none"),
        ("--years=1e9", "limit"),
        ("--protection=sharde", "did you mean"),
    ):
        assert cause in twinpath(*flags, more, status=2)

"""An operator's everyday commands, on a lab."""

import re

from tests.support.networks import network
from tests.support.processes import Lab, run, scrape, write_topology
from twinpath import Client, Demand


def text(lab, *arguments, status=0, **options):
    done = run(*arguments, f"--controller={lab.address}", status=status, **options)
    return done.stdout + done.stderr


def test_labels_explicit_routes_and_filters(lab):
    route = "--working", "Seattle", "San-Diego", "Palo-Alto", "--backup", "Palo-Alto-Seattle", "--wavelength=3"
    (plan,) = lab.cli("connect", "Seattle", "Palo-Alto", *route, "--dry-run")
    (made,) = lab.cli("connect", "Seattle", "Palo-Alto", *route, "--id=a", "--label=team=video", "--label", "note=x=y")
    assert made["labels"] == {"team": "video", "note": "x=y"} and made["working"] == plan["working"]
    assert (made["working"]["nodes"][1], made["working"]["wavelength"], len(made["backup"]["links"])) == (
        "San-Diego",
        3,
        1,
    )
    lab.cli("connect", "Ithaca", "XY", "--id=b", "--protection=none", "--label=team=voice")
    for filters, ids in (
        ((), "ab"),
        (("--label=team=video", "--label=note=x=y"), "a"),
        (("--label=team=video", "--label=note=z"), ""),
        (("--protection=none", "--state=up"), "b"),
        (("--state=down", "--state=degraded"), ""),
        (("--link=Seattle-Palo-Alto",), "a"),
        (("--node=San-Diego", "--node=XY"), "ab"),
    ):
        assert "".join(each["id"] for each in lab.cli("list", *filters)) == ids
    assert len(lab.cli("list", env={"TWINPATH_PROTECTION": "dedicated"})) == 2
    assert "team=voice" in text(lab, "list") and "did you mean 'Seattle'" in text(
        lab, "list", "--node=Seatle", status=2
    )
    assert "KEY=VALUE" in text(lab, "connect", "AB", "XY", "--label=team", status=2)


def test_to_dict_is_what_the_commands_print(lab):
    with Client(lab.address) as client:
        demand = Demand("Seattle", "Houston")
        (route,) = lab.cli("connect", "Seattle", "Houston", "--dry-run")
        assert route == {"source": "Seattle", "destination": "Houston", **client.route(demand).to_dict()}
        answer = client.connect(demand, id="a", labels={"team": "video"})
        assert lab.cli("connect", "Seattle", "Houston", "--id=a", "--label=team=video") == [
            answer._replace(repeated=True, proven=False).to_dict()
        ]
        assert lab.cli("list") == [each.to_dict() for each in client.connections()]
        assert lab.cli("show", "a") == [client.get("a").to_dict()]
        assert lab.cli("links") == [each.to_dict() for each in client.links()]


def test_update_and_switch(lab):
    lab.cli("connect", "Seattle", "Houston", "--id=a", "--protection=none", "--label=old=1", "--label=kept=1")
    changes = "--protection=dedicated", "--hold=500", "--label=new=2", "--remove-label=old", "--avoid-node=San-Diego"
    (now,) = lab.cli("update", "a", *changes)
    assert (now["outcome"], now["state"], now["protection"], now["labels"]) == (
        "routed",
        "up",
        "dedicated",
        {"kept": "1", "new": "2"},
    )
    assert now["expire_time"] and "San-Diego" not in now["working"]["nodes"] + now["backup"]["nodes"]
    assert "a is unchanged: blocked (out_of_reach)" in text(lab, "update", "a", "--reach=10", "--label=no=1")
    (now,) = lab.cli("update", "a", "--clear=hold", "--clear=avoid-node", env={"TWINPATH_PROTECTION": "none"})
    assert (now["expire_time"], now["avoid_nodes"], now["protection"], len(now["labels"])) == (None, [], "dedicated", 2)
    answers = [lab.cli("switch", "a", "--request-id=once")[0] for _ in range(2)]
    assert [(each["active"], each["state"], each["repeated"]) for each in answers] == [
        ("backup", "up", False),
        ("backup", "up", True),
    ]
    assert "an operator changed these settings: protection, avoid nodes, holding time, labels" in text(lab, "show", "a")
    assert "name something to change" in text(lab, "update", "a", status=2)
    assert "contradict" in text(lab, "update", "a", "--hold=1", "--clear=hold", status=2)


def test_several_things_at_once(lab):
    lab.client.connect_many([Demand("Seattle", "Houston")] * 3)
    first, second, third = (each.id for each in lab.client.connections())
    said = text(lab, "cut", "Seattle", "San-Diego", "XY-Ithaca")
    assert said.startswith("cut San-Diego-Seattle, Ithaca-XY\nit hit 3 connections") and re.search(
        f"{first} .*interrupted", said
    )
    assert text(lab, "repair", "Ithaca", "XY", "Palo-Alto-Seattle").splitlines() == [
        "repaired Ithaca-XY",
        "Palo-Alto-Seattle was not cut, so there was nothing to repair",
    ]
    (drained,) = lab.cli("drain", "Ithaca-XY", "--node=Lincoln")
    links = {each["id"]: each for each in lab.cli("links")}
    assert {name for name in links if links[name]["drained"]} == set(drained["links"]) and len(drained["links"]) == 3
    cut = links["San-Diego-Seattle"]
    assert (cut["a"], cut["b"], cut["state"], sum(cut["channels"].values())) == (
        "San-Diego",
        "Seattle",
        "down",
        8,
    ) and cut["km"] > 0
    assert re.search(r"Ithaca-XY .* up, drained", text(lab, "links"))
    assert len(lab.cli("undrain", "--node=Lincoln")[0]["links"]) == 2
    assert [text(lab, "repair", "--all") for _ in range(2)] == ["repaired San-Diego-Seattle\n", "no fibre is cut\n"]
    assert text(lab, "release", first, "nothing", second, status=2).splitlines() == [
        f"released {first}",
        f"released {second}",
        "twinpath: there is no connection 'nothing'",
    ]
    assert "either" in text(lab, "release", status=2) and "either" in text(lab, "release", third, "--all", status=2)
    assert lab.cli("release", "--all") == [{"id": third, "released": True}]


def test_the_plant_says_what_a_cut_hit_and_repairs_all(lab):
    made, plant = lab.client.connect(Demand("Ithaca", "XY", "none")).connection, f"--plant={lab.facts['plant']}"
    assert lab.cli("cut", "XY", "Ithaca", plant)[0]["numbers"] == [made.number]
    assert lab.cli("repair", "--all", plant) == [{"links": ["Ithaca-XY"], "reported": None, "intact": []}]
    assert "was not cut" in text(lab, "repair", "Ithaca-XY", plant)


def test_parallel_fibres_are_named(tmp_path):
    topology = network("AB AB2 BC CA")
    assert "A [AB" in run("route", write_topology(topology, tmp_path / "t.json"), "A", "B").stdout
    with Lab(tmp_path, topology, "--load=0", "--nodes-per-process=3") as lab:
        assert "A [AB2] > B > C on wavelength 0" in text(lab, "connect", "A", "C", "--working", "AB2", "BC")
        assert "name one of 'AB', 'AB2'" in text(lab, "cut", "B", "A", status=2)


def test_a_mistyped_command_gets_a_suggestion():
    for words, hint in (
        (["conect"], "connect"),
        (["topology", "exprot"], "export"),
        (["list", "--state=degarded"], "degraded"),
    ):
        assert f"did you mean '{hint}'?" in run(*words, status=2).stderr


def test_update_with_a_route_and_reroute(lab):
    for name in "ab":
        lab.cli("connect", "Seattle", "Palo-Alto", f"--id={name}")
    (moved,) = lab.cli("update", "a", "--working", "Seattle", "San-Diego", "Palo-Alto", "--wavelength=4")
    assert (moved["state"], moved["working"]["nodes"][1], moved["working"]["wavelength"]) == ("up", "San-Diego", 4)
    assert lab.cli("reroute", "--all") == [{"id": "a", "rerouted": True}, {"id": "b", "rerouted": False}]
    assert lab.cli("show", "a")[0]["working"]["nodes"] == ["Seattle", "Palo-Alto"]
    printed = text(lab, "reroute", "nope", "a", status=2)
    assert "a stays where it is: no better lightpaths are free" in printed and "nope" in printed
    assert "or --all" in text(lab, "reroute", status=2)


def test_the_cost_of_defragment_is_in_the_answer_the_history_and_a_metric(tmp_path):
    with Lab(tmp_path, network("AB AC CB", 1), "--algorithm=defragment") as lab:
        lab.cli("connect", "A", "B", "--id=old", "--protection=none")
        request = "connect", "A", "B", "--id=new", "--protection=none", "--avoid-node=C"
        assert "it would reroute the traffic of old" in text(lab, *request, "--dry-run")
        assert lab.cli(*request)[0]["rerouted"] == ["old"]
        assert "rerouted to make room for new" in text(lab, "show", "old")
        assert scrape(lab.metrics)["twinpath_connections_rerouted_total", "request"] == 1

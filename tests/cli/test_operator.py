from tests.support.processes import TWINPATH, Process, eventually, free_port, run
from twinpath import Demand


def test_a_connection_through_a_cut_and_a_repair(lab, tmp_path):
    start = lab.client.status().last_sequence
    (made,) = lab.cli("connect", "Seattle", "Houston", "--protection=dedicated", "--id=video")
    assert (made["outcome"], made["reason"], made["id"], made["state"], made["active"]) == (
        "routed",
        None,
        "video",
        "up",
        "working",
    )
    link = made["working"]["links"][0]
    (cut,) = lab.cli("cut", link)
    assert (cut["links"], cut["reported"]) == ([link], True)
    assert [(each["id"], each["interrupted"], each["active"]) for each in cut["connections"]] == [
        ("video", True, "backup")
    ]
    (listed,) = lab.cli("list")
    assert (listed["state"], listed["active"], listed["backup"], listed["home"]) == (
        "up",
        "backup",
        made["backup"],
        made["working"],
    )
    assert link not in listed["working"]["links"]
    (status,) = lab.cli("status")
    assert (status["down_links"], status["up_count"]) == ([link], 1)
    (audit,) = lab.cli("audit")
    assert (audit["faults"], audit["connections"]) == ([], 1) and audit["cross_connects"] and audit["channels_in_use"]
    lab.cli("repair", link)
    eventually(lambda: not lab.client.status().displaced_count)
    (shown,) = lab.cli("show", "video")
    assert (shown["active"], shown["working"], shown["backup"]) == ("working", made["working"], made["backup"])
    assert f"{link} failed" in " ".join(entry["description"] for entry in shown["history"])
    lab.cli("release", "video")
    assert lab.cli("list") == []
    with Process(
        [*TWINPATH, "watch", "--json", f"--after={start}", f"--controller={lab.address}"], tmp_path / "log"
    ) as watch:
        kinds = []
        while "connection_released" not in kinds:
            kinds.append(watch.read_json()["kind"])
        assert watch.stop() == 0
    expected = [
        "connection_created",
        "link_down",
        "connection_switched",
        "link_up",
        "connection_reverted",
        "connection_released",
    ]
    assert [kind for kind in kinds if kind != "connection_changed"] == expected


def test_every_command_also_prints_for_people(lab):
    def text(*arguments):
        return run(*arguments, env={"TWINPATH_CONTROLLER": lab.address}).stdout

    link = "Palo-Alto-Seattle"
    assert "routed, proven" in text("connect", "Seattle", "Palo-Alto", "--dry-run")
    assert "x: Seattle to Palo-Alto, shared, up" in text("connect", "Seattle", "Palo-Alto", "--id=x")
    assert "repeats an earlier request" in text("connect", "Seattle", "Palo-Alto", "--id=x")
    assert "would change 1 connection: 1 up" in text("cut", link, "--dry-run")
    assert "1 connection moved off, 0 could not" in text("drain", link)
    assert "back in service" in text("undrain", link)
    assert "Palo-Alto" in text("list") and "drained link" in text("show", "x")
    assert "16 of 16 online" in text("status") and "0 faults" in text("audit")
    assert "cut Seattle-AB, Salt-Lake-City-AB" in text("cut", "--node=AB")
    assert "blocked (no_route)" in text("connect", "AB", "XY")


def test_a_blocked_request_is_an_answer_and_a_mistake_is_not(lab):
    lab.client.connect(Demand("Seattle", "XY"), id="taken")
    (blocked,) = lab.cli("connect", "AB", "XY", "--reach=100")
    assert (blocked["outcome"], blocked["reason"], blocked["id"], blocked["working"]) == (
        "blocked",
        "out_of_reach",
        None,
        None,
    )
    for arguments, cause in (
        (("connect", "Seatle", "XY"), "did you mean 'Seattle'"),
        (("connect", "AB", "XY", "--id=taken"), "with other settings"),
        (("release", "nothing"), "no connection 'nothing'"),
        (("connect", "AB", "XY", "--avoid-link=Seattle-Palo-Alto"), "did you mean 'Palo-Alto-Seattle'?"),
        (("cut", "Seattle", "Houston"), "no link joins 'Seattle' and 'Houston'"),
        (("cut", "Seattle"), "is a node, not a link; its links are 'Palo-Alto-Seattle', "),
        (("cut",), "name a link"),
        (("drain", "x"), "unknown link"),
    ):
        assert cause in run(*arguments, f"--controller={lab.address}", status=2).stderr


def test_a_controller_that_is_not_there_is_named():
    address = f"127.0.0.1:{free_port()}"
    for command in (["status"], ["connect", "A", "B"], ["watch"]):
        (line,) = run(*command, f"--controller={address}", status=1).stderr.splitlines()
        assert f"cannot reach a controller at {address}" in line

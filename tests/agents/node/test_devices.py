"""Users' own drivers under real agents and a real controller: devices that are slow, fail, refuse or are shared."""

import contextlib
import dataclasses
import json
import pickle
import time

import pytest

from tests.support.processes import ROOT, Controller, agents, await_agents, eventually, run, run_json, scrape
from twinpath import Client, Demand, TwinpathError
from twinpath_agents import CrossConnect

DRIVERS, EXAMPLE = f"{ROOT}/tests/support/drivers.py", f"{ROOT}/examples/file_device.py:FileDevice"


class Testbed(contextlib.ExitStack):
    """The node B has a user's driver, and the others have none."""

    __test__ = False

    def __init__(self, folder, broker, topology):
        super().__init__()
        self.folder, self._broker, self._topology, self.roadm = folder, broker, topology, folder / "roadm-B"
        self.roadm.mkdir()

    def start(self, driver="Roadm", *flags, env=None):
        flags = f"--device={driver if ':' in driver else f'{DRIVERS}:{driver}'}", "--journal-dir=journals", *flags
        self.agent = self.enter_context(agents(self.folder, "B", self._broker.url, *flags, cwd=self.folder))
        self.enter_context(agents(self.folder, "ACD", self._broker.url))
        serve = self.folder, self._topology, self._broker.url, "--wait-to-restore=0.2"
        self.controller = self.enter_context(Controller(*serve, env=env))
        await_agents(client := self.enter_context(Client(self.controller.address)))
        return client

    def set(self, name, text):
        (self.roadm / name).write_text(text)

    def calls(self, kind):
        return [
            call[1:] for call in map(json.loads, (self.roadm / "calls").read_text().splitlines()) if call[0] == kind
        ]

    def cli(self, *arguments, **options):
        return run(*arguments, f"--controller={self.controller.address}", **options).stdout


@pytest.fixture
def bed(tmp_path, broker, square):
    with Testbed(tmp_path, broker, dataclasses.replace(square, grid_ghz=100)) as testbed:
        yield testbed


def test_a_driver_has_its_options_grid_and_links_before_any_call_and_is_closed(bed):
    client = bed.start("Roadm", "--device-option=host=roadm.example")
    grid = [client.topology().first_thz, 100]
    assert bed.calls("start") == [[{"host": "roadm.example"}]]
    assert bed.calls("light")[0] == bed.calls("read")[0] == [grid, ["AB", "BC"]]
    assert bed.agent.stop() == 0 and bed.calls("close") == [[]]


def test_a_driver_keeps_attributes_of_its_own_that_have_the_new_names(bed):
    assert bed.start("OwnNames").connect(Demand("A", "B")).connection.state == "up"
    assert bed.agent.stop() == 0 and bed.calls("close") == [[]]


def test_a_device_that_is_slower_than_every_timeout_stays_online_and_gets_no_whole_table(bed):
    client = bed.start("Roadm", "--device-timeout=30")
    bed.set("mood", "slow")
    before = client.status().last_sequence
    assert client.connect(Demand("A", "B", "none")).connection.working.links == ("AB",)
    assert client.status().last_sequence == before + 1 and len(bed.calls("apply")) == 1


@pytest.mark.parametrize(("mood", "cause"), [("fail", "the switch is on fire"), ("hang", "did not answer within 1 s")])
def test_a_device_that_fails_or_hangs_is_reported_and_never_acknowledged(bed, mood, cause):
    client = bed.start("Roadm", "--device-timeout=1")
    kept = client.connect(Demand("B", "C", "none")).connection
    events = client.watch(kinds=["agent_down"])
    bed.set("mood", mood)
    assert client.connect(Demand("A", "B", "none")).reason
    assert cause in next(events).description
    bed.set("mood", "")
    eventually(lambda: client.connections() == [kept] and not client.audit().faults)


def test_a_dead_laser_is_not_up_is_named_by_the_audit_and_is_not_thrashed(bed):
    client = bed.start("Sensing")
    made = client.connect(Demand("A", "B")).connection
    bed.set("dead", "AB BC")
    eventually(lambda: client.get(made).state == "down")
    found = client.audit()
    assert [(each.kind, each.node, each.connection_id) for each in found.faults] == [("dark_at_receiver", "B", made.id)]
    assert "the receiver at B has no light" in found.faults[0].description and found.lit_count == 0
    eventually(lambda: "BC" in str(bed.calls("apply")))
    time.sleep(3)  # Less than the first pause.
    assert len(bed.calls("apply")) == 2 and client.get(made).state == "down"
    bed.set("dead", "")
    eventually(lambda: client.get(made).state == "up" and not client.audit().faults)


def test_a_node_with_one_transponder_refuses_a_reversion_and_stays_in_service(bed):
    bed.set("ports", "1")
    client = bed.start()
    made = client.connect(Demand("A", "B")).connection
    bed.set("dark", "AB")
    eventually(lambda: client.get(made).active == "backup")
    bed.set("dark", "")
    why = "the device at B refused: no transponder is free"
    eventually(lambda: client.get(made)[2:5] == ("up", f"it cannot revert: {why}", "backup"))
    assert f"blocked (device_refused): {why}" in bed.cli("connect", "C", "B")
    assert scrape(bed.controller.metrics)["twinpath_blocked_total", "rearrange", "shared", "device_refused"] == 1
    bed.set("dark", "BC")
    eventually(lambda: client.get(made).state == "degraded")
    assert [each[2] for each in bed.calls("apply")[-1][0]] == ["AB"]
    assert not client.status().offline_nodes and "has failed" not in bed.agent.log.read_text()


def test_an_operators_change_that_a_device_refuses_is_taken_back(bed):
    bed.set("ports", "1")
    client = bed.start()
    made = client.connect(Demand("A", "B"), labels={"team": "a"}, working=["A", "C", "B"]).connection
    for changes in ({"protection": "dedicated", "labels": {"team": "b", "new": "c"}}, {"avoid_links": ["AC"]}):
        answer = client.update(made, **changes)
        assert (answer.reason, answer.description) == (
            "device_refused",
            "the device at B refused: no transponder is free",
        )
    with pytest.raises(TwinpathError, match="cannot switch: the device at B refused"):
        client.switch(made)
    assert "stays where it is: the device at B refused" in bed.cli("reroute", made.id)
    now = client.get(made)
    assert (now.demand, now.working, now.labels, now.state) == (made.demand, made.working, made.labels, "up")


def test_foreign_channels_are_left_alone_and_what_else_is_removed_is_logged(bed):
    bed.set("foreign", "AB:0")
    client = bed.start()
    first = client.connect(Demand("A", "B", "none")).connection
    bed.set("foreign", "AB:0 AB:2")
    eventually(lambda: client.links()[0].foreign == (0, 2))
    assert [first.working.wavelength, client.connect(Demand("A", "B", "none")).connection.working.wavelength] == [1, 3]
    assert bed.cli("links").splitlines()[1].endswith("0, 2") and not client.audit().faults
    bed.agent.stop()
    table = pickle.loads((bed.roadm / "table").read_bytes())
    table.connect(CrossConnect(99, 1, "BC"))
    (bed.roadm / "table").write_bytes(pickle.dumps(table))
    bed.agent.start()
    eventually(
        lambda: "removing wavelength 1 from BC to add/drop, for connection number 99" in bed.agent.log.read_text()
    )
    assert not eventually(lambda: (found := client.audit()).lit_count == 2 and found).faults
    assert [removed for _, removed, _ in bed.calls("apply") if removed] == [[[99, 1, "BC", None]]]


def test_a_dark_link_with_a_wrong_name_gets_a_warning_with_the_right_ones(bed):
    bed.start()
    bed.set("dark", "BA")
    for log in (bed.agent.log, bed.controller.log):
        eventually(lambda log=log: "no light on 'BA', which is ignored" in log.read_text())
        assert "links are AB, BC" in log.read_text()


def test_the_example_ends_connections_on_named_ports_and_survives_restarts(bed):
    (bed.folder / "b.toml").write_text('add_drop_ports = ["P1", "P2"]\n[line_ports]\nAB = "DEG1"\nBC = "DEG2"')
    client, where = bed.start(EXAMPLE, "--device-config=b.toml"), f"--controller={bed.controller.address}"
    (made,) = run_json("connect", "A", "B", "--id=x", "--protection=dedicated", "--destination-port=P2", where)
    held, frequency = lambda: json.loads((bed.roadm / "table.json").read_text()), made["working"]["frequency_thz"]
    assert (made["source_port"], made["destination_port"], held()) == (None, "P2", [[frequency, "DEG1", "P2"]])
    assert "port 'P2' at B is in use by x" in bed.cli("connect", "B", "C", "--source-port=P2", "--dry-run")
    assert "has no add/drop port 'P3'" in client.connect(Demand("B", "C"), source_port="P3").description
    with pytest.raises(TwinpathError, match="printable"):
        client.connect(Demand("B", "C"), source_port="P\n")
    other = client.connect(Demand("B", "C", "none")).connection
    bed.agent.stop()
    client.release(other)
    bed.controller.restart()
    bed.agent.start()
    eventually(lambda: client.get("x").state == "up" and held() == [[frequency, "DEG1", "P2"]])
    (bed.roadm / "dark" / "DEG1").touch()
    eventually(lambda: client.get("x").active == "backup" and not client.audit().faults)
    assert held()[0][1:] == ["DEG2", "P2"] and "ports    P2 at B" in bed.cli("show", "x")


def test_under_a_released_controller_a_refusal_is_a_fault_and_is_never_acknowledged(bed, released):
    bed.set("ports", "0")
    assert bed.start(env=released).connect(Demand("A", "B", "none")).reason == "node_offline"


def test_a_reversion_waits_for_a_receiver_that_is_reported_late(bed):
    client = bed.start("Late")
    made = client.connect(Demand("A", "B", "none")).connection
    bed.set("dead", "AB")
    eventually(lambda: client.get(made).state_reason == "it cannot revert: the receiver at B had no light")
    history = [entry.state for entry in client.get(made).history]
    eventually(lambda: str([connect for connect, *_ in bed.calls("apply")]).count("AB") > 1)
    time.sleep(2)
    assert {entry.state for entry in client.get(made).history[len(history) :]} == {"up"}


def test_a_receiver_that_is_never_reported_is_taken_to_be_lit(bed):
    assert bed.start("Silent").connect(Demand("A", "B", "dedicated")).connection.state == "up"

"""A connection changes only through the table, and only as the table of transitions allows."""

import ast
import dataclasses
import re
from pathlib import Path

import pytest

import twinpath_controller.control
from tests.support.networks import three_ways
from tests.support.virtual import VirtualNetwork
from twinpath_controller.control.connections import table
from twinpath_controller.control.connections.phases import TRANSITIONS, check_transition
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.status import Status
from twinpath_controller.control.layout import Layout

CONTROL = Path(twinpath_controller.control.__file__).parent


def test_the_architecture_page_draws_the_table():
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    drawn = re.findall(r"^    ([A-Z_]+) --> ([A-Z_]+): (.*)$", page, re.MULTILINE)
    assert drawn == [(before.name, after.name, cause) for (before, after), cause in TRANSITIONS.items()]


@pytest.mark.parametrize(
    ("kind", "writers"), [(ConnectionRecord, {"table.py"}), (Status, {"status.py", "reporter.py"})]
)
def test_only_their_own_modules_assign_to_a_connections_fields(kind, writers):
    shared_names = {"pending_acks", "number", "history"}  # Tickets, agents and audits have such fields too.
    fields, found = {field.name for field in dataclasses.fields(kind)} - shared_names, set()
    for path in CONTROL.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and node.attr in fields:
                is_own = ast.unparse(node.value) in ("self", "view", "self._reporter")
                found |= {path.name} if not is_own or path.name in writers else set()
    assert found == writers


def test_traffic_cannot_jump_to_another_lightpath_without_a_move_or_a_failure():
    net = VirtualNetwork(three_ways())
    record = net.state.connections.by_id[net.connect("A", "Z", "dedicated")]
    active, backup = record.layout[:2]
    with pytest.raises(AssertionError, match="cannot change its lightpath"):
        net.state.connections.apply([record.change(Layout(backup, active))])
    with pytest.raises(AssertionError, match="cannot go from STEADY to SWITCHING"):
        net.state.connections.apply([record.change(Layout(backup).leaving(active))])


@pytest.fixture
def phases(monkeypatch):
    """The phases that connections have entered."""

    def check(before, after, moves_traffic):
        seen.extend([after.name] * (after is not before))
        check_transition(before, after, moves_traffic)

    seen = []
    monkeypatch.setattr(table, "check_transition", check)
    return seen


@pytest.mark.parametrize(
    ("stage", "cut", "expected", "light"),
    [
        ("MAKING", "AB", "STEADY MAKING SWITCHING STEADY", ("AC", "CD", "DZ")),
        ("MAKING", "AZ", "RECOVERING SWITCHING STEADY", ("AB", "BZ")),
        ("SWITCHING", "AB", "RECOVERING SWITCHING STEADY MAKING SWITCHING STEADY", ("AC", "CD", "DZ")),
        ("SWITCHING", "AZ", "STEADY", ("AB", "BZ")),
    ],
)
def test_a_cut_in_the_middle_of_a_move(phases, stage, cut, expected, light):
    """A drain moves the traffic from AZ to AB and BZ. One of the two lightpaths is cut before the move has ended."""
    net = VirtualNetwork(three_ways(), timing={"switch": 0.05, "select": 0.02})
    record = net.state.connections.by_id[net.connect("A", "Z", "none")]
    net.set_drained("AZ")
    net.run_until(lambda: record.phase.name == stage)
    phases.clear()
    net.cut(cut)
    net.run(1)
    assert " ".join(phases) == expected and net.light(record.id) == light and not net.audit().faults
    assert (net.view(record.id).active, net.view(record.id).backup) == ("working", None)

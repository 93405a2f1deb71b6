"""`twinpath lab --scenario`: checks the script's commands, and runs them."""

import os
import re
from collections.abc import Awaitable, Callable
from typing import Any, cast

from twinpath.sdk.errors import InputError, suggestion, unknown
from twinpath.sdk.limits import check_labels
from twinpath.sdk.model import DEMAND_SETTINGS, Demand
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments, handler_of
from twinpath_common.files.text import blame, read_text
from twinpath_common.topology.links import find_links
from twinpath_controller.cli.commands import build
from twinpath_controller.cli.connections import changes_from, check_ids
from twinpath_controller.cli.lab_report import print_outages
from twinpath_controller.cli.links import check_repair
from twinpath_controller.lab.outage_log import PROTECTIONS, OutageLog, summarise
from twinpath_controller.lab.recording import Recording
from twinpath_controller.lab.scenario import FAULTS, Step, read_scenario
from twinpath_controller.lab.scenario_run import ScenarioRun
from twinpath_controller.lab.stage import Stage, StopTraffic
from twinpath_controller.lab.testbed import LabSettings
from twinpath_controller.routing.explicit import ExplicitRoute, check_route
from twinpath_controller.server.validation import check_id, check_port

COMMANDS: tuple[str, ...] = (
    "connect",
    "update",
    "switch",
    "reroute",
    "release",
    "list",
    "show",
    "status",
    "audit",
    "light",
)
COMMANDS += ("links", "cut", "repair", "drain", "undrain", "fault")
NOT_IN_A_SCRIPT = ("-h", "--help", "--controller", "--plant", "--config", "--tls", "--token-file", "--insecure")


def read(
    source: str | os.PathLike[str], lab: LabSettings, encoding: str | None = None, has_store: bool = False
) -> list[Step]:
    """Check a whole script, which is a file or text of several lines.

    With `has_store` it may name stored connections.
    """
    program, topology = build(), lab.topology
    ids: dict[str, Arguments] = {}

    def read_command(words: list[str]) -> Arguments:
        if words[0] not in COMMANDS:
            raise InputError(f"a scenario cannot {words[0][:40]!r}{suggestion(words[0], (*COMMANDS, *FAULTS, 'end'))}")
        if wrong := [word for word in words if word.startswith(NOT_IN_A_SCRIPT)]:
            raise InputError(f"{wrong[0]} has no place in a scenario, whose commands go to its own lab")
        command = program.parse(words)
        if command.command == "connect":
            topology.check_demand(demand := flags.demand_from(command, command.source, command.destination))
            check_id("connection", command.id)
            check_labels(dict(command.label or ()))
            check_port("port", command.source_port or "")
            check_port("port", command.destination_port or "")
            if command.working or command.backup or command.wavelength is not None:
                explicit = ExplicitRoute((*(command.working or ()),), (*(command.backup or ()),), command.wavelength)
                check_route(topology, demand, explicit)
            earlier = ids.get(command.id) if command.id else None
            if earlier and not earlier.hold and (earlier.source, earlier.destination) != demand[:2]:
                raise InputError(f"the id {command.id!r} is in use for another pair of nodes; release it first")
            if not command.dry_run:
                ids[command.id] = command
        elif command.command == "fault transmitter":
            find_links(topology, command.links, [command.name])
        elif command.command == "fault foreign":
            find_links(topology, [command.link])
        elif command.command == "repair" and command.all:
            check_repair(command)
        elif "links" in command:
            find_links(topology, command.links, command.node or (), getattr(command, "risk", None) or ())
        elif command.command in ("release", "reroute"):
            check_ids(command)
            named = list(ids) if command.all else list(map(known, command.ids))
            for name in named if command.command == "release" else ():
                ids.pop(name, None)
        elif "id" in command:
            known(command.id)
            if command.command == "update":
                changes = changes_from(command)
                constraints = {name: value for name, value in changes.items() if name in DEMAND_SETTINGS and value}
                topology.check_constraints(Demand("", "", **constraints))
        elif command.command == "list" and (command.only_link or command.only_node):
            find_links(topology, command.only_link, command.only_node)
        return command

    def known(name: str) -> str:
        if not (name in ids or has_store or re.fullmatch(r"c\d+", name)):
            raise unknown("connection", name, filter(None, ids))
        return name

    if isinstance(source, str) and "\n" in source:
        return read_scenario(source, lab, read_command)
    with blame(path := os.fspath(source)):
        return read_scenario(read_text(path, encoding, lambda why: output.warn(f"{path}: {why}")), lab, read_command)


async def play(
    stage: Stage,
    recording: Recording,
    steps: list[Step],
    start_traffic: Callable[[], Awaitable[StopTraffic]] | None,
    on_progress: Callable[[int, int, str], None],
) -> dict[str, Any]:
    async def run_step(step: Step) -> int | None:
        if step.is_generated:
            if step.words[1:]:
                await plant.set_cut(step.words[0] == "cut", step.words[1:])
            return None
        print(f"{step.time:.10g} s  {step.text}", flush=True)
        if step.words[0] == "light":
            return await _print_light(recording.log, shown)
        if not step.command:
            return None
        step.command.open_plant = stage.plant_client  # Cuts need no controller.
        return cast(int | None, await handler_of(step.command).__wrapped__(client, step.command))

    shown = set[tuple[int, float]]()
    async with stage.client() as client, stage.plant_client() as plant:
        return await ScenarioRun(stage, client, recording, steps).play(run_step, start_traffic, on_progress)


async def _print_light(log: OutageLog, shown: set[tuple[int, float]]) -> int:
    """Compare the kinds of protection. An outage that is going on is shown again when it has ended."""
    outages, readings = await log.read()
    new = [each for each in outages if (each.number, each.start) not in shown]
    shown.update((each.number, each.start) for each in new if each.ended_by)
    light = [(known.protection, each) for n, each in readings.connections.items() if (known := log.connection(n))]
    lit = []
    for protection in PROTECTIONS:
        own = [each for kind, each in light if kind is protection]
        lit.append(f"{sum(not each.ongoing for each in own)} of {len(own)}")
    print_outages(summarise(new), ("lit now", *lit))
    return 0

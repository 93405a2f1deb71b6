"""`twinpath lab --scenario`: checks the script's commands, runs them, and writes what was measured."""

import contextlib
import json
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from twinpath.sdk.errors import InputError, suggestion, unknown
from twinpath.sdk.limits import check_labels
from twinpath.sdk.model import DEMAND_SETTINGS, Demand
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments, handler_of
from twinpath_common.files.text import blame, read_text
from twinpath_controller.cli import describe
from twinpath_controller.cli.commands import build
from twinpath_controller.cli.connections import changes_from, check_release
from twinpath_controller.cli.links import check_repair
from twinpath_controller.lab.outage_log import PROTECTIONS, OutageLog
from twinpath_controller.lab.scenario import FAULTS, Step, read_scenario
from twinpath_controller.lab.scenario_run import ScenarioRun
from twinpath_controller.lab.testbed import LabSettings, Testbed
from twinpath_controller.network.links import find_links
from twinpath_controller.routing.explicit import ExplicitRoute, check_route
from twinpath_controller.server.validation import check_id
from twinpath_controller.store import STORE_NAME
from twinpath_controller.tables import make_folder, write_csv

COMMANDS: tuple[str, ...] = ("connect", "update", "switch", "release", "list", "show", "status", "audit", "light")
COMMANDS += ("links", "cut", "repair", "drain", "undrain")
NOT_IN_A_SCRIPT = ("-h", "--help", "--controller", "--plant", "--config", "--tls", "--token-file", "--insecure")


def read(arguments: Arguments, lab: LabSettings) -> list[Step]:
    """Check the whole script, and that its results can be written, before any process is started."""
    program, topology = build(), lab.topology
    ids: dict[str, Arguments] = {}
    has_store = bool(arguments.store) or bool(lab.state_dir and (lab.state_dir / STORE_NAME).exists())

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
            if command.working or command.backup or command.wavelength is not None:
                explicit = ExplicitRoute((*(command.working or ()),), (*(command.backup or ()),), command.wavelength)
                check_route(topology, demand, explicit)
            earlier = ids.get(command.id) if command.id else None
            if earlier and not earlier.hold and (earlier.source, earlier.destination) != demand[:2]:
                raise InputError(f"the id {command.id!r} is in use for another pair of nodes; release it first")
            if not command.dry_run:
                ids[command.id] = command
        elif command.command == "repair" and command.all:
            check_repair(command)
        elif "links" in command:
            find_links(topology, command.links, command.node or (), getattr(command, "risk", None) or ())
        elif command.command == "release":
            check_release(command)
            for name in list(ids) if command.all else map(known, command.ids):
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

    with blame(arguments.scenario):
        text = read_text(
            arguments.scenario, arguments.encoding, lambda why: output.warn(f"{arguments.scenario}: {why}")
        )
        steps = read_scenario(text, lab, read_command)
    if arguments.out:
        make_folder(arguments.out)
    return steps


async def play(
    arguments: Arguments, testbed: Testbed, steps: list[Step], traffic: Sequence[str] | None
) -> dict[str, Any]:
    async with testbed.client() as client, testbed.plant_client() as plant:
        run = ScenarioRun(testbed, client, OutageLog(plant), steps)
        shown = set[tuple[int, float]]()

        async def run_command(step: Step) -> int | None:
            if step.words[0] == "light":
                return await _print_light(run.outage_log, shown)
            step.command.plant = testbed.addresses["plant"]  # Cuts need no controller.
            status: int | None = await handler_of(step.command).__wrapped__(client, step.command)
            return status

        with contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout):
            summary = await run.play(run_command, traffic)
    if arguments.out:
        _write(run, Path(arguments.out))
    return summary


async def _print_light(log: OutageLog, shown: set[tuple[int, float]]) -> int:
    """In a scenario the lab knows each number's connection, so `light` can compare the kinds of protection."""
    outages, readings = await log.read()
    new = [each for each in outages if (each.number, each.start) not in shown]
    shown.update((each.number, each.start) for each in new)
    lit = []
    for protection in PROTECTIONS:
        own = [each for number, each in readings.connections.items() if log.connection(number).protection is protection]
        lit.append(f"{sum(not each.ongoing for each in own)} of {len(own)}")
    describe.print_outages(log.summary(new), ("lit now", *lit))
    return 0


def _write(run: ScenarioRun, folder: Path) -> None:
    from twinpath_controller.lab import timeline  # matplotlib is slow to load.

    rows = []
    for each in run.outages:
        name, protection = run.outage_log.connection(each.number)
        times = {"start": f"{each.start - run.start:.6f}", "ms": f"{1000 * each.seconds:.3f}"}
        rows.append({"connection": name, "protection": protection, **times, "cause": each.cause})
    write_csv(folder / "outages.csv", rows, ("connection", "protection", "start", "ms", "cause"))
    steps = [{"time": run.start + step.time, "kind": "step", "description": step.text} for step in run.steps]
    entries: list[dict[str, Any]] = [*steps, *map(describe.event_json, run.events)]
    with (folder / "events.jsonl").open("w", encoding="utf-8") as file:
        for entry in sorted(entries, key=lambda each: each["time"]):
            print(json.dumps({"seconds": round(entry["time"] - run.start, 6), **entry}), file=file)
    timeline.draw(run, folder / "timeline.png")

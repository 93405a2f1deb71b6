"""`twinpath lab --scenario`: checks the script's commands, runs them, and writes what was measured."""

import contextlib
import csv
import json
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from twinpath.sdk.errors import InputError, suggestion, unknown
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments, handler_of
from twinpath_common.files.text import blame, read_text
from twinpath_controller.cli import describe
from twinpath_controller.cli.commands import build
from twinpath_controller.lab.outage_log import PROTECTIONS, OutageLog
from twinpath_controller.lab.scenario import FAULTS, Step, read_scenario
from twinpath_controller.lab.scenario_run import ScenarioRun
from twinpath_controller.lab.testbed import LabSettings, Testbed
from twinpath_controller.network.topology import failed_links
from twinpath_controller.server.validation import check_id
from twinpath_controller.store import STORE_NAME

COMMANDS = ("connect", "release", "list", "show", "status", "audit", "cut", "repair", "light", "drain", "undrain")
NOT_IN_A_SCRIPT = ("-h", "--help", "--controller", "--plant", "--config", "--tls", "--token-file", "--insecure")


def read(arguments: Arguments, lab: LabSettings) -> list[Step]:
    """Check the whole script, and that its results can be written, before any process is started."""
    program, topology = build(), lab.topology
    ids: dict[str, Arguments] = {}
    has_store = bool(lab.state_dir and (lab.state_dir / STORE_NAME).exists())

    def read_command(words: list[str]) -> Arguments:
        if words[0] not in COMMANDS:
            raise InputError(f"a scenario cannot {words[0][:40]!r}{suggestion(words[0], (*COMMANDS, *FAULTS, 'end'))}")
        if wrong := [word for word in words if word.startswith(NOT_IN_A_SCRIPT)]:
            raise InputError(f"{wrong[0]} has no place in a scenario, whose commands go to its own lab")
        command = program.parse(words)
        if command.command == "connect":
            topology.check_demand(flags.demand_from(command, command.source, command.destination))
            check_id("connection", command.id)
            earlier = ids.get(command.id) if command.id else None
            if (
                earlier
                and not earlier.hold
                and (earlier.source, earlier.destination) != (command.source, command.destination)
            ):
                raise InputError(f"the id {command.id!r} is in use for another pair of nodes; release it first")
            if not command.dry_run:
                ids[command.id] = command
        elif "links" in command:
            failed_links(topology, command.links, command.node or (), command.risk or ())
        elif "link" in command:
            topology.link(command.link)
        elif "id" in command:
            if not (command.id in ids or has_store or re.fullmatch(r"c\d+", command.id)):
                raise unknown("connection", command.id, filter(None, ids))
            if command.command == "release":
                ids.pop(command.id, None)
        return command

    with blame(arguments.scenario):
        text = read_text(
            arguments.scenario, arguments.encoding, lambda why: output.warn(f"{arguments.scenario}: {why}")
        )
        steps = read_scenario(text, lab, read_command)
    if arguments.out:
        try:
            Path(arguments.out).mkdir(parents=True, exist_ok=True)
            (Path(arguments.out) / "outages.csv").open("a").close()
        except OSError as error:
            raise InputError(f"cannot write to {arguments.out}: {error.strerror}") from None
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

    with (folder / "outages.csv").open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(("connection", "protection", "start", "ms", "cause"))
        for each in run.outages:
            name, protection = run.outage_log.connection(each.number)
            # A spreadsheet would take a cell that starts with one of these for a formula.
            name = f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
            table.writerow(
                (name, protection, f"{each.start - run.start:.6f}", f"{1000 * each.seconds:.3f}", each.cause)
            )
    steps = [{"time": run.start + step.time, "kind": "step", "description": step.text} for step in run.steps]
    entries: list[dict[str, Any]] = [*steps, *map(describe.event_json, run.events)]
    with (folder / "events.jsonl").open("w", encoding="utf-8") as file:
        for entry in sorted(entries, key=lambda each: each["time"]):
            print(json.dumps({"seconds": round(entry["time"] - run.start, 6), **entry}), file=file)
    timeline.draw(run, folder / "timeline.png")

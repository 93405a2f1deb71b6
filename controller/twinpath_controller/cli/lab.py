"""`twinpath lab`."""

import asyncio
import logging
import math
from pathlib import Path
from typing import Any

from twinpath.sdk.addresses import is_loopback, split_address
from twinpath.sdk.errors import InputError
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.commands.signals import stop_event, unless_stopped
from twinpath_common.mqtt.topics import Topics
from twinpath_common.workload import Trace
from twinpath_controller.cli import describe, scenario
from twinpath_controller.cli.options import DEFAULT_LISTEN, database_from, routing_from, topology_from
from twinpath_controller.cli.progress import Progress
from twinpath_controller.control.policy import Policy
from twinpath_controller.lab.chaos import PROBLEMS, chaos_run
from twinpath_controller.lab.embedded_broker import OWN_BROKERS
from twinpath_controller.lab.runs import RunSettings, batch_run, endless_run
from twinpath_controller.lab.scenario import Step
from twinpath_controller.lab.testbed import LabSettings, Testbed, running
from twinpath_controller.network.topology import Topology

log = logging.getLogger(__name__)

ROUTING = ("algorithm", "load_weight", "same_wavelength", "budget", "objective", "time_limit")
SERVE = (*ROUTING, "protection", "disjoint", "listen", "http", "ack_timeout")
STORE = ("store", "store_password_file", "lease")
BROKER = ("prefix", "broker_password_file", "broker_ca", "broker_cert", "broker_key")
TRAFFIC: tuple[str, ...] = ("load", "seed", "matrix", "trace", "encoding", "holding", "avoid_link", "avoid_node")
TRAFFIC += ("reach", "min_gsnr", "pinned")
TIMING = ("fibre_delay", "select_time", "switch_time", "controller_site")
DEFAULT_FAULTS = 20
BATCH_WAIT_TO_RESTORE = 0.1
"""A batch run waits for each reversion, so it keeps the wait short."""


def run(arguments: Arguments) -> int:
    topology = topology_from(arguments)
    _check(arguments, topology)
    wait = arguments.wait_to_restore
    if wait is None:
        wait = BATCH_WAIT_TO_RESTORE if arguments.requests else Policy.wait_to_restore
    settings = LabSettings(
        topology,
        [*_pass_on(arguments, SERVE + STORE), f"--wait-to-restore={'never' if wait == math.inf else wait}"],
        _pass_on(arguments, BROKER),
        arguments.broker,
        Path(arguments.state_dir) if arguments.state_dir else None,
        arguments.nodes_per_process,
        _pass_on(arguments, TIMING),
        arguments.standby,
    )
    steps = scenario.read(arguments, settings) if arguments.scenario else []
    no_traffic = arguments.load == 0 or (steps and not (arguments.load or arguments.trace or arguments.matrix))
    traffic = None if no_traffic else _pass_on(arguments, TRAFFIC)
    if traffic is not None and not arguments.requests:
        traffic.append("--pace=real")
    run_settings = RunSettings(traffic, arguments.cuts, arguments.seed, wait, bool(arguments.trace))

    async def main() -> int:
        status = await unless_stopped(_run(arguments, settings, run_settings, steps), stop_event())
        return (130 if arguments.requests or arguments.chaos or steps else 0) if status is None else status

    return asyncio.run(main())


def _check(arguments: Arguments, topology: Topology) -> None:
    """Check the flags before any process is started."""
    routing_from(arguments)
    Topics(arguments.prefix)
    if arguments.store:
        database_from(arguments, arguments.store, arguments.lease)
    topology.check_constraints(flags.demand_from(arguments))
    if arguments.broker not in OWN_BROKERS:
        flags.broker_from(arguments)
    elif arguments.broker_password_file or arguments.broker_ca or arguments.broker_cert:
        raise InputError("the embedded broker makes its own password; credentials are for a --broker of yours")
    if not all(is_loopback(split_address(address)[0]) for address in (arguments.listen, arguments.http)):
        raise InputError("a lab listens on loopback only; for other hosts use twinpath serve, with TLS and a token")
    if arguments.faults and not arguments.chaos:
        raise InputError("--faults counts the faults of --chaos; add that")
    others = (arguments.requests, arguments.cuts, arguments.trace, arguments.matrix, arguments.holding)
    if arguments.chaos and any(others):
        raise InputError("--chaos makes its own traffic and cuts; of the traffic flags it takes only --load")
    if arguments.scenario and (arguments.requests or arguments.cuts or arguments.chaos):
        raise InputError(
            "--scenario has its own cuts and its own end, so it goes without --requests, --cuts and --chaos"
        )
    if arguments.out and not arguments.scenario:
        output.warn(f"nothing is written to {arguments.out}: a lab's --out is for the results of --scenario")
    if arguments.requests and arguments.holding:
        raise InputError("--requests plays as fast as it is served, so it has no use for --holding")
    if arguments.load != 0 or arguments.requests:
        workload = flags.workload_from(arguments, list(topology.node_index))
        if isinstance(workload, Trace) and (arguments.requests or 0) > len(workload):
            raise InputError(f"the trace has {len(workload):,} requests, which is fewer than were asked for")


def _pass_on(arguments: Arguments, names: tuple[str, ...]) -> list[str]:
    words = []
    for name in names:
        flag, value = "--" + name.replace("_", "-"), getattr(arguments, name)
        if value is True:
            words.append(flag)
        elif value is not None and value is not False:
            words += [f"{flag}={each}" for each in (value if isinstance(value, list) else [value])]
    return words


async def _run(arguments: Arguments, settings: LabSettings, run_settings: RunSettings, steps: list[Step]) -> int:
    topology = settings.topology
    log.info(
        "starting a lab on %s: a plant, a controller%s and %s",
        topology.name,
        ", a standby" if settings.standby else "",
        output.count(len(topology.nodes), "node agent"),
    )
    async with running(settings) as testbed:
        if arguments.chaos:
            return await _run_chaos(arguments, testbed)
        if steps:
            summary = await scenario.play(arguments, testbed, steps, run_settings.traffic_flags)
        elif arguments.requests:
            with Progress(arguments, "requests") as progress:
                summary = await batch_run(testbed, run_settings, arguments.requests, progress.update)
        else:
            _print_addresses(testbed, arguments.json)
            await endless_run(testbed, run_settings)
    if arguments.json:
        output.print_json(summary)
    else:
        _print_summary(summary)
    return 1 if summary["audit_faults"] or summary.get("failed_steps") else 0


async def _run_chaos(arguments: Arguments, testbed: Testbed) -> int:
    load, count = arguments.load or flags.DEFAULT_LOAD, arguments.faults or DEFAULT_FAULTS
    with Progress(arguments, "faults") as progress:
        summary = await chaos_run(testbed, flags.demand_from(arguments), load, arguments.seed, count, progress.update)
    if arguments.json:
        output.print_json(summary)
    else:
        kinds = ", ".join(f"{number} {kind}" for kind, number in summary["faults_by"].items())
        rows = [("faults", f"{summary['faults']} ({kinds})"), ("requests", f"{summary['offered']:,} answered")]
        rows.append(("all nodes online", f"at most {summary['longest_offline_seconds']} s after a fault"))
        output.print_table(rows + [(name.replace("_", " "), summary[name]) for name in (*PROBLEMS, "misconnections")])
        describe.print_outages(summary["outage_ms"])
    return 1 if any(summary[name] for name in PROBLEMS) else 0


def _print_addresses(testbed: Testbed, as_json: bool) -> None:
    addresses, grpc = testbed.addresses, testbed.grpc_addresses
    if as_json:
        output.print_json({**addresses, "controllers": grpc.split(","), "state_dir": str(testbed.state_dir)})
        return
    print("The lab is ready. Ctrl-C stops it.")
    output.print_table(
        [(f"  {name}", where) for name, where in {**addresses, "controller": grpc, "state": testbed.state_dir}.items()]
    )
    elsewhere = "" if grpc == DEFAULT_LISTEN else f"export TWINPATH_CONTROLLER={grpc}; "
    print(f"In another terminal, try: {elsewhere}twinpath status", flush=True)


def _print_summary(summary: dict[str, Any]) -> None:
    rows = []
    if "offered" in summary:
        rows.append(("requests", f"{summary['offered']:,} offered, {summary['blocked']:,} blocked"))
        rows.append(("blocking", f"{summary['blocking']:.2%}"))
    if "cuts" in summary:
        rows.append(("set-ups", f"{summary['setups_per_second']:,.0f} a second, each stored and acknowledged"))
        rows.append(("cuts", f"{summary['cuts']}, with {output.count(summary['switchovers'], 'switchover')}"))
        if (recovery := summary["recovery_ms"])["max"] is not None:
            times = f"{recovery['p50']:.1f} ms median, {recovery['max']:.1f} ms at worst"
            rows.append(("recovery", f"{times}, from the cut to the controller's last acknowledgement"))
    if summary.get("failed_steps"):
        rows.append(("steps", f"FAILED: {summary['failed_steps']} of {summary['steps']}"))
    faults = summary["audit_faults"]
    rows.append(("misconnections", f"{summary['misconnections']:,}"))
    rows.append(("audit", f"FAILED: {output.count(faults, 'fault')}" if faults else "clean"))
    describe.print_outages(summary["outage_ms"])
    output.print_table(rows)

"""`twinpath lab`."""

import asyncio
import contextlib
import dataclasses
import functools
import json
import logging
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from twinpath.sdk.addresses import is_loopback, join_address, split_address
from twinpath.sdk.errors import InputError
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.commands.signals import on_hangup, stop_event, unless_stopped
from twinpath_common.mqtt.topics import Topics
from twinpath_common.plant.layout import Timing, layout_of
from twinpath_common.topology.model import Topology
from twinpath_common.workload import Trace, Workload
from twinpath_controller.cli import scenario
from twinpath_controller.cli.lab_flags import REAL_ONLY
from twinpath_controller.cli.lab_report import all_requests_failed, misconnections_text, print_outages, print_summary
from twinpath_controller.cli.options import (
    DEFAULT_LISTEN,
    database_from,
    policy_from,
    reading_from,
    routing_from,
    topology_from,
)
from twinpath_controller.cli.progress import OnProgress, Progress
from twinpath_controller.control.policy import Policy
from twinpath_controller.lab.chaos import PROBLEMS, chaos_run
from twinpath_controller.lab.embedded_broker import OWN_BROKERS, claim_port
from twinpath_controller.lab.runs import RunSettings, batch_run, endless_run
from twinpath_controller.lab.scenario import Step, random_cuts
from twinpath_controller.lab.testbed import LabSettings, Testbed, running
from twinpath_controller.reports.lab import Results, caption, traffic_text
from twinpath_controller.store import STORE_NAME

log = logging.getLogger(__name__)

ROUTING = ("algorithm", "load_weight", "same_wavelength", "budget", "objective", "time_limit", "paths", "option")
SERVE = (*ROUTING, "protection", "disjoint", "listen", "http", "ack_timeout", "hold_off")
STORE = ("store", "store_password_file", "lease")
BROKER = ("prefix", "broker_password_file", "broker_ca", "broker_cert", "broker_key")
TRAFFIC: tuple[str, ...] = ("load", "seed", "matrix", "trace", "encoding", "holding", "avoid_link", "avoid_node")
TRAFFIC += ("reach", "min_gsnr", "pinned", "mix")
TIMING = ("fibre_delay", "select_time", "switch_time", "controller_site")
DEFAULT_FAULTS = 20
BATCH_WAIT_TO_RESTORE = 0.1
"""A batch run waits for each reversion, so it keeps the wait short."""


def run(arguments: Arguments) -> int:
    topology = topology_from(arguments)
    _check_kind(arguments)
    workload = _check(arguments, topology)
    if not arguments.virtual:
        arguments.listen, arguments.http = _claim(arguments, "listen"), _claim(arguments, "http")
    wait = arguments.wait_to_restore
    if wait is None:
        wait = BATCH_WAIT_TO_RESTORE if arguments.requests else Policy.wait_to_restore
    timing = dataclasses.asdict(Timing.from_flags(arguments))
    source = f"--lab-source={json.dumps([arguments.topology, reading_from(arguments), timing])}"
    settings = LabSettings(
        topology,
        [*_pass_on(arguments, SERVE + STORE), f"--wait-to-restore={'never' if wait == math.inf else wait}", source],
        _pass_on(arguments, BROKER),
        arguments.broker,
        Path(arguments.state_dir) if arguments.state_dir else None,
        arguments.nodes_per_process,
        _pass_on(arguments, (*TIMING, "add_drop_ports")),
        arguments.standby,
    )
    steps = _steps(arguments, settings)
    has_traffic = arguments.load or arguments.trace or arguments.matrix or arguments.mix or not arguments.scenario
    workload = workload if has_traffic else None
    if arguments.virtual:
        return _report(arguments, _run_virtual(arguments, topology, steps, wait, workload))
    traffic = _pass_on(arguments, TRAFFIC) if workload else None
    if traffic is not None and not arguments.mix:  # So that it can name the class of a row that has no protection.
        traffic.append(f"--protection={arguments.protection or 'shared'}")
    if traffic is not None and not arguments.requests:
        traffic += ["--pace=real", f"--stop-after={steps[-1].time}"] if steps else ["--pace=real"]
    run_settings = RunSettings(traffic, arguments.cuts, arguments.seed, wait, bool(arguments.trace))
    routing = routing_from(arguments)
    described = traffic_text(workload, flags.holding_from(arguments), routing, arguments.seed)
    if arguments.requests or arguments.chaos:
        described = f"{routing.algorithm}, unpaced requests, seed {arguments.seed}"
    assumed = Timing.from_flags(arguments), arguments.hold_off or 0.0
    results = Results(arguments.out, caption(topology, described, *assumed, None))

    async def main() -> dict[str, Any] | None:
        stop = stop_event()
        return await unless_stopped(_run(arguments, settings, run_settings, steps, results, stop), stop)

    if summary := asyncio.run(main()):
        results.write(summary)
        return _report(arguments, summary)
    if arguments.requests or arguments.chaos or steps:
        return 130
    if results.recording:
        results.write(results.recording.summary())
    return 0


def _claim(arguments: Arguments, flag: str) -> str:
    """Return the flag's address if its port is free. Otherwise, and for port 0, take a spare port on the same host.

    A port that the system chose could go to an outgoing connection while the controller restarts.
    """
    host, wanted = split_address(getattr(arguments, flag))
    port = claim_port(wanted, host)
    if wanted not in (0, port) and flag in arguments.given:
        output.warn(f"--{flag} {join_address(host, wanted)} is in use, so the lab takes {join_address(host, port)}")
    return join_address(host, port)


def _steps(arguments: Arguments, lab: LabSettings) -> list[Step]:
    if arguments.scenario:
        has_store = bool(arguments.store) or bool(lab.state_dir and (lab.state_dir / STORE_NAME).exists())
        return scenario.read(Path(arguments.scenario), lab, arguments.encoding, has_store)
    if arguments.duration:
        return random_cuts(
            lab.topology, arguments.duration, arguments.cuts, flags.holding_from(arguments), arguments.seed
        )
    return []


def _check_kind(arguments: Arguments) -> None:
    if arguments.duration and (arguments.scenario or arguments.requests or arguments.chaos):
        raise InputError(
            "--duration is a kind of run of its own, so it goes without --scenario, --requests and --chaos"
        )
    if arguments.control_time is not None and not arguments.virtual:
        raise InputError("--control-time is an assumption of virtual time; add --virtual")
    if not arguments.virtual:
        return
    if real := [f"--{name.replace('_', '-')}" for name in REAL_ONLY if name in arguments.given]:
        means = "means" if len(real) == 1 else "mean"
        raise InputError(
            f"{', '.join(real)} {means} nothing with --virtual: {REAL_ONLY[real[0][2:].replace('-', '_')]}"
        )
    if not (arguments.scenario or arguments.duration):
        raise InputError("--virtual needs --scenario FILE or --duration SECONDS, since virtual time cannot be watched")


def _check(arguments: Arguments, topology: Topology) -> Workload | None:
    """Check the flags before any process is started, and return the traffic that they describe."""
    if max(arguments.select_time or 0, arguments.switch_time or 0, arguments.control_time or 0) >= 5:
        output.warn("--select-time, --switch-time and --control-time are in seconds, so 50 ms is 0.05")
    routing_from(arguments)
    Topics(arguments.prefix)
    if arguments.store:
        database_from(arguments, arguments.store, arguments.lease)
    topology.check_constraints(flags.demand_from(arguments))
    layout_of(topology, Timing.from_flags(arguments))
    if arguments.broker not in OWN_BROKERS:
        flags.broker_from(arguments)
    elif arguments.broker_password_file or arguments.broker_ca or arguments.broker_cert:
        raise InputError("the embedded broker makes its own password; credentials are for a --broker of yours")
    if not all(is_loopback(split_address(address)[0]) for address in (arguments.listen, arguments.http)):
        raise InputError("a lab listens on loopback only; for other hosts use twinpath serve, with TLS and a token")
    if arguments.faults and not arguments.chaos:
        raise InputError("--faults counts the faults of --chaos; add that")
    others = (arguments.requests, arguments.cuts, arguments.trace, arguments.matrix, arguments.holding, arguments.mix)
    if arguments.chaos and any(others):
        raise InputError("--chaos makes its own traffic and cuts; of the traffic flags it takes only --load")
    if arguments.scenario and (arguments.requests or arguments.cuts or arguments.chaos):
        raise InputError(
            "--scenario has its own cuts and its own end, so it goes without --requests, --cuts and --chaos"
        )
    if arguments.requests and arguments.holding:
        raise InputError("--requests plays as fast as it is served, so it has no use for --holding")
    if arguments.load != 0 or arguments.requests:
        workload = flags.workload_from(arguments, list(topology.node_index), has_own_protection=True)
        if isinstance(workload, Trace) and (arguments.requests or 0) > len(workload):
            raise InputError(f"the trace has {len(workload):,} requests, which is fewer than were asked for")
        return workload
    return None


def _pass_on(arguments: Arguments, names: tuple[str, ...]) -> list[str]:
    words = []
    for name in names:
        flag, value = "--" + name.replace("_", "-"), getattr(arguments, name)
        if value is True:
            words.append(flag)
        elif value is not None and value is not False:
            words += [f"{flag}={each}" for each in (value if isinstance(value, list) else [value])]
    return words


@contextlib.contextmanager
def _playing(arguments: Arguments) -> Iterator[OnProgress]:
    """The steps of a scenario print as they go, so its progress is a line now and then, and only in virtual time."""
    with (
        Progress(arguments, "seconds", after=2, may_draw=not arguments.scenario) as progress,
        contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout),
    ):
        yield progress.update if arguments.virtual or arguments.duration else lambda *_: None


def _run_virtual(
    arguments: Arguments, topology: Topology, steps: list[Step], wait: float, workload: Workload | None
) -> dict[str, Any]:
    from twinpath_controller.cli.virtual_lab import VirtualRun  # It loads the whole controller.
    from twinpath_controller.lab.virtual.controller import ControllerSettings

    policy = policy_from(arguments, wait)
    settings = topology, routing_from(arguments), policy, arguments.standby, arguments.control_time or 0.0
    traffic = flags.demand_from(arguments), workload, flags.holding_from(arguments)
    plant = Timing.from_flags(arguments), arguments.add_drop_ports
    run = *plant, arguments.lease, arguments.seed, *traffic
    virtual = VirtualRun(ControllerSettings(*settings), *run)
    if not (arguments.control_time or _pass_on(arguments, TIMING)):
        output.warn("with no timing flags, recovery takes no virtual time; try --select-time 0.005 --switch-time 0.05")
    with _playing(arguments) as on_progress:
        try:
            return virtual.play(steps, arguments.out, on_progress).summary
        except KeyboardInterrupt:
            output.warn("the run was interrupted, so it has no results")
            raise


async def _run(
    arguments: Arguments,
    settings: LabSettings,
    run_settings: RunSettings,
    steps: list[Step],
    results: Results,
    stop: asyncio.Event,
) -> dict[str, Any] | None:
    topology = settings.topology
    log.info(
        "starting a lab on %s: a plant, a controller%s and %s",
        topology.name,
        ", a standby" if settings.standby else "",
        output.count(len(topology.nodes), "node agent"),
    )
    async with running(settings) as testbed:
        on_hangup(testbed.start_reload, stop)
        recording = results.record(testbed)
        if arguments.chaos:
            load, count = arguments.load or flags.DEFAULT_LOAD, arguments.faults or DEFAULT_FAULTS
            with Progress(arguments, "faults") as progress:
                traffic = flags.demand_from(arguments), load, arguments.seed
                return await chaos_run(testbed, *traffic, count, progress.update, recording=recording)
        if steps:
            paced = run_settings.traffic_flags
            start_traffic = functools.partial(testbed.start_paced_traffic, paced) if paced else None
            with _playing(arguments) as on_progress:
                return await scenario.play(testbed, recording, steps, start_traffic, on_progress)
        if arguments.requests:
            with Progress(arguments, "requests") as progress:
                return await batch_run(testbed, recording, run_settings, arguments.requests, progress.update)
        _print_addresses(testbed, arguments.json)
        await endless_run(testbed, recording, run_settings, keeps_results=bool(arguments.out))
        return None


def _report(arguments: Arguments, summary: dict[str, Any]) -> int:
    """Print the summary, and return the exit status."""
    if arguments.json:
        output.print_json(summary)
    elif arguments.chaos:
        kinds = ", ".join(f"{number} {kind}" for kind, number in summary["faults_by"].items())
        rows = [("faults", f"{summary['faults']} ({kinds})"), ("requests", f"{summary['offered']:,} answered")]
        rows.append(("all nodes online", f"at most {summary['longest_offline_seconds']} s after a fault"))
        rows += [(name.replace("_", " "), summary[name]) for name in PROBLEMS]
        output.print_table([*rows, ("misconnections", misconnections_text(summary))])
        print_outages(summary["outage_ms"])
    else:
        print_summary(summary)
    return int(any(summary.get(name) for name in (*PROBLEMS, "failed_steps")) or all_requests_failed(summary))


def _print_addresses(testbed: Testbed, as_json: bool) -> None:
    addresses, grpc = testbed.addresses, testbed.grpc_addresses
    if as_json:
        output.print_json({**addresses, "controllers": grpc.split(","), "state_dir": str(testbed.state_dir)})
        return
    print("The lab is ready. Ctrl-C stops it.")
    standby = {f"standby's {name}": where for name, where in testbed.standby_addresses.items() if name != "controller"}
    rows = {**addresses, "controller": grpc, **standby, "state": testbed.state_dir}
    output.print_table([(f"  {name}", where) for name, where in rows.items()])
    elsewhere = "" if grpc == DEFAULT_LISTEN else f"export TWINPATH_CONTROLLER={grpc}; "
    print(f"In another terminal, try: {elsewhere}twinpath status", flush=True)

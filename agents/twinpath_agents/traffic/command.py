"""`twinpath-agent traffic`."""

import asyncio
import dataclasses
import logging
import math
import sys

import uvloop

from twinpath.sdk import wire
from twinpath.sdk.errors import InputError
from twinpath_agents.traffic.player import Plan, Tally, Traffic
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.commands.signals import stop_event, unless_stopped

log = logging.getLogger(__name__)


def run(arguments: Arguments) -> int:
    output.log_with_times()
    tally = uvloop.run(_play(arguments))
    summary = tally.summary()
    if arguments.json:
        output.print_json(summary)
    else:
        print(f"{_progress(tally)}, {summary['setups_per_second']:,.0f} set-ups a second")
        if summary.get("by_protection"):
            output.print_table(output.protection_rows(summary["by_protection"]))
    return 1 if tally.failed else 0


def _progress(tally: Tally) -> str:
    summary = tally.summary()
    failed = f", {tally.failed:,} failed" if tally.failed else ""
    return f"{summary['offered']:,} offered, {summary['blocked']:,} blocked ({summary['blocking']:.2%}){failed}"


def _plan(arguments: Arguments, nodes: list[str]) -> Plan:
    real = arguments.pace == "real" if arguments.pace else not (arguments.requests or arguments.trace)
    if arguments.holding and not real:
        raise InputError("--holding applies only to requests sent in real time; add --pace real")
    return Plan(
        flags.workload_from(arguments, nodes),
        nodes,
        flags.demand_from(arguments),
        arguments.requests,
        flags.holding_from(arguments) if real else None,
        stream_scoped=not arguments.durable,
        pause_at={int(number) for number in (arguments.pause_at or "").split()},
        stop_after=arguments.stop_after,
    )


async def _play(arguments: Arguments) -> Tally:
    stop = stop_event()
    async with flags.client_from(arguments, retry=True) as client:
        waiting = asyncio.get_running_loop().call_later(
            2, log.warning, "waiting for a controller at %s", client.address
        )
        topology = await unless_stopped(client.topology(), stop)
        waiting.cancel()
        if topology is None:
            return Tally()
        plan = _plan(arguments, [node.id for node in topology.nodes])
        if plan.workload.is_mixed and not plan.template.protection:  # Rows without one are counted in this class.
            default = wire.PROTECTIONS[(await client.status()).default_protection]
            plan = dataclasses.replace(plan, template=plan.template._replace(protection=default))
        traffic = Traffic(client._pipeline, plan)

        async def pause() -> None:
            output.print_json({"paused": True, **traffic.tally.summary()})
            await asyncio.to_thread(sys.stdin.readline)

        reporter = asyncio.create_task(_report(traffic.tally, for_lab=arguments.pause_at is not None))
        if arguments.stop_after < math.inf:  # Only a lab gives that, and it starts its clock at this line.
            output.print_json({"started": True})
        await unless_stopped(traffic.play(pause), stop)
        stop.clear()
        await unless_stopped(traffic.release_rest(), stop)
        reporter.cancel()
        return traffic.tally


async def _report(tally: Tally, for_lab: bool) -> None:
    while True:
        await asyncio.sleep(0.1 if for_lab else 10)
        if for_lab:
            output.print_json(tally.summary())
        else:
            log.info("%s", _progress(tally))

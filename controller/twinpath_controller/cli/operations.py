"""`twinpath status`, `watch`, `reload`, `audit` and `light`."""

import asyncio
import time

from twinpath.sdk import wire
from twinpath.sdk.client import AsyncClient
from twinpath.sdk.errors import EventsMissedError, InputError, StandbyError
from twinpath.sdk.model import Event, EventKind, State
from twinpath.v1.controller_pb2 import GetStatusResponse
from twinpath_common.commands import flags, output
from twinpath_common.commands.output import count
from twinpath_common.commands.program import Arguments
from twinpath_common.commands.signals import stop_event, unless_stopped
from twinpath_common.topology.formats.json_values import some
from twinpath_controller.cli import describe
from twinpath_controller.cli.remote import plant_client, remote


@remote
async def status(client: AsyncClient, arguments: Arguments) -> int:
    try:
        current = await client.status()
    except StandbyError:
        if not arguments.check:
            raise
        output.print_json({"standby": True}) if arguments.json else print("this controller stands by")
        return 0
    _print_status(current, arguments)
    return int(arguments.check and (not current.broker_connected or bool(current.store_error)))


def _print_status(current: GetStatusResponse, arguments: Arguments) -> None:
    offered = current.routed_count + current.blocked_count
    blocking = current.blocked_count / offered if offered else 0.0
    if arguments.json:
        fields = {field.name: getattr(current, field.name) for field in current.DESCRIPTOR.fields}
        fields |= {name: list(fields[name]) for name in ("offline_nodes", "down_links", "drained_links")}
        output.print_json(
            fields | {"default_protection": wire.PROTECTIONS.get(current.default_protection), "blocking": blocking}
        )
        return
    offline = f"; offline: {', '.join(current.offline_nodes)}" if current.offline_nodes else ""
    links = "".join(
        f"; {word}: {', '.join(names)}"
        for word, names in (("down", current.down_links), ("drained", current.drained_links))
        if names
    )
    plant = "connected" if current.plant_connected else "NOT CONNECTED"
    plant += f"; {current.plant_error}" if current.plant_error else ""
    states = f"{current.up_count:,} up, {current.degraded_count:,} degraded, {current.down_count:,} down"
    answers = f"{current.routed_count:,} routed, {current.blocked_count:,} blocked ({blocking:.2%})"
    output.print_table(
        [
            ("network", f"{current.topology}, routed by {current.algorithm}"),
            ("broker", "connected" if current.broker_connected else "NOT CONNECTED"),
            ("store", f"CANNOT BE WRITTEN: {current.store_error}" if current.store_error else "ok"),
            *([("plant", f"{current.plant}, {plant}")] if current.plant else []),
            ("agents", f"{current.node_count - len(current.offline_nodes)} of {current.node_count} online{offline}"),
            ("links", f"{current.link_count - len(current.down_links)} of {current.link_count} up{links}"),
            ("connections", f"{states}, on {count(current.channels_in_use, 'channel')}"),
            ("requests", f"{answers}, {current.failed_count:,} failed"),
            ("switchovers", f"{current.switchover_count:,}"),
        ]
    )


def watch(arguments: Arguments) -> None:
    async def main() -> None:
        async with flags.client_from(arguments, retry=False) as client:
            after = (await client.status()).last_sequence if arguments.after is None else arguments.after
        async with flags.client_from(arguments, retry=True) as client:
            printing = _follow(client, arguments) if arguments.follow else _watch(client, arguments, after)
            await unless_stopped(printing, stop_event())

    if arguments.label and not arguments.follow:
        raise InputError("--label chooses the connections to follow; add --follow")
    asyncio.run(main())


async def _follow(client: AsyncClient, arguments: Arguments) -> None:
    async for each in client.follow(labels=dict(arguments.label or ())):
        if arguments.json:
            output.print_json(each.to_dict())
        else:
            paths = {"working": each.working, "backup": each.backup} if each.state is not State.RELEASED else {}
            where = "".join(
                f"; {role}{' (active)' * (role == each.active)} {'-'.join(path.nodes)}, wavelength {path.wavelength}"
                for role, path in paths.items()
                if path
            )
            why, ends = f" ({each.state_reason})" if each.state_reason else "", " to ".join(each.demand[:2])
            print(f"{describe.time_text(time.time())}  {each.id}, {ends}: {each.state}{why}{where}", flush=True)


async def _watch(client: AsyncClient, arguments: Arguments, after: int | None) -> None:
    while True:
        try:
            async for event in client.watch(after=after, kinds=[EventKind(kind) for kind in arguments.kind or ()]):
                _print_event(event, arguments.json)
        except EventsMissedError:
            after, text = None, "events were missed: the watcher fell behind, or the controller restarted"
            output.warn(text)
            if arguments.json:
                output.print_json({"kind": "events_missed", "description": text})


def _print_event(event: Event, as_json: bool) -> None:
    if as_json:
        output.print_json(event.to_dict())
        return
    state = f" ({event.connection.state})" if event.connection and event.connection.state is not State.RELEASED else ""
    took = f", in {1000 * event.recovery_seconds:.1f} ms" if event.recovery_seconds is not None else ""
    print(
        f"{describe.time_text(event.time)}  {event.kind:19}  {event.subject}{state}: {event.description}{took}",
        flush=True,
    )


@remote
async def reload(client: AsyncClient, arguments: Arguments) -> None:
    done = await client.reload(dry_run=arguments.dry_run)
    for warning in done.warnings:
        output.warn(warning)
    lists = {
        name: list(getattr(done, name)) for name in ("added", "removed", "changed", "added_nodes", "removed_nodes")
    }
    if arguments.json:
        output.print_json(lists | {"connections": list(done.connection_ids), "dry_run": arguments.dry_run})
    elif not done.differs:
        print("the topology file has not changed")
    else:
        print("a reload would be accepted" if arguments.dry_run else "reloaded the topology")
        names = "links added", "links removed", "links changed", "nodes added", "nodes removed", "connections changed"
        rows = zip(names, [*lists.values(), list(done.connection_ids)], strict=True)
        output.print_table([(f"  {name}", some(ids, 20)) for name, ids in rows if ids])


@remote
async def audit(client: AsyncClient, arguments: Arguments) -> int:
    found = await client.audit(resync=arguments.resync)
    if arguments.json:
        faults = [
            {"kind": f.kind, "node": f.node or None, "id": f.connection_id or None, "description": f.description}
            for f in found.faults
        ]
        counts = {
            "connections": found.connection_count,
            "lit": found.lit_count,
            "cross_connects": found.cross_connect_count,
        }
        output.print_json({"faults": faults, **counts, "channels_in_use": found.channels_in_use})
    else:
        for fault in found.faults:
            print(f"{fault.kind}: {fault.description}")
        print(
            f"{count(len(found.faults), 'fault')}: {found.lit_count:,} of {found.connection_count:,} connections lit, "
            f"{count(found.cross_connect_count, 'cross-connect')}, {count(found.channels_in_use, 'channel')} in use"
        )
    return 1 if found.faults else 0


@remote
async def light(client: AsyncClient, arguments: Arguments) -> None:
    if plant := plant_client(arguments):
        async with plant:
            readings = (await plant.light()).connections
    else:
        readings = await client.light()
    rows = []
    for number, each in sorted(readings.items()):
        if arguments.json:
            output.print_json({"number": number, **each.to_dict()})
        last = output.duration_text(each.last_seconds) if each.count else "-"
        rows.append(
            (number, "dark" if each.ongoing else "lit", each.count, last, output.duration_text(each.total_seconds))
        )
    if not arguments.json:
        output.print_table(
            [("NUMBER", "LIGHT", "OUTAGES", "LAST", "DARK IN ALL"), *rows] if rows else [("no connections",)]
        )

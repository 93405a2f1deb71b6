"""`twinpath status`, `watch`, `audit`, `cut`, `repair`, `light`, `drain` and `undrain`."""

import asyncio
from collections import Counter
from typing import TYPE_CHECKING

from twinpath.sdk import wire
from twinpath.sdk.client import AsyncClient
from twinpath.sdk.errors import EventsMissedError
from twinpath.sdk.model import Event, EventKind, State
from twinpath_common.commands import flags, output
from twinpath_common.commands.output import count
from twinpath_common.commands.program import Arguments
from twinpath_common.commands.signals import stop_event, unless_stopped
from twinpath_controller.cli import describe
from twinpath_controller.cli.remote import remote

if TYPE_CHECKING:
    from twinpath_common.plant.client import PlantClient


@remote
async def status(client: AsyncClient, arguments: Arguments) -> None:
    current = await client.status()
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
            await unless_stopped(_follow(client, arguments, after), stop_event())

    asyncio.run(main())


async def _follow(client: AsyncClient, arguments: Arguments, after: int | None) -> None:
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
        output.print_json(describe.event_json(event))
        return
    state = f" ({event.connection.state})" if event.connection and event.connection.state is not State.RELEASED else ""
    took = f", in {1000 * event.recovery_seconds:.1f} ms" if event.recovery_seconds is not None else ""
    print(
        f"{describe.time_text(event.time)}  {event.kind:19}  {event.subject}{state}: {event.description}{took}",
        flush=True,
    )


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
async def cut(client: AsyncClient, arguments: Arguments) -> None:
    await (_predict(client, arguments) if arguments.dry_run else _change_fibres(client, arguments, cut=True))


@remote
async def repair(client: AsyncClient, arguments: Arguments) -> None:
    await _change_fibres(client, arguments, cut=False)


async def _change_fibres(client: AsyncClient, arguments: Arguments, cut: bool) -> None:
    nodes, risks, verb = arguments.node or (), arguments.risk or (), "cut" if cut else "repaired"
    if plant := _plant(arguments):
        async with plant:
            links, reported, note = (await plant.set_cut(cut, arguments.links, nodes, risks)).links, None, ""
    else:
        done = await (client.cut if cut else client.repair)(*arguments.links, nodes=nodes, risks=risks)
        links, reported = list(done.links), done.reported
        note = "" if reported else "; the agents have not reported it yet"
    if arguments.json:
        output.print_json({"links": links, "reported": reported})
    else:
        print(f"{verb} {', '.join(links)}{note}")


@remote
async def light(client: AsyncClient, arguments: Arguments) -> None:
    if plant := _plant(arguments):
        async with plant:
            readings = (await plant.light()).connections
    else:
        readings = await client.light()
    rows = []
    for number, each in sorted(readings.items()):
        if arguments.json:
            output.print_json({"number": number, **describe.outages_json(each)})
        last = output.duration_text(each.last_seconds) if each.count else "-"
        rows.append(
            (number, "dark" if each.ongoing else "lit", each.count, last, output.duration_text(each.total_seconds))
        )
    if not arguments.json:
        output.print_table(
            [("NUMBER", "LIGHT", "OUTAGES", "LAST", "DARK IN ALL"), *rows] if rows else [("no connections",)]
        )


def _plant(arguments: Arguments) -> "PlantClient | None":
    if not (address := flags.plant_from(arguments)):
        return None
    from twinpath_common.plant.client import PlantClient

    return PlantClient(address)


async def _predict(client: AsyncClient, arguments: Arguments) -> None:
    forecast = await client.predict(*arguments.links, nodes=arguments.node or (), risks=arguments.risk or ())
    impacts = [(wire.get_connection(impact.connection), impact) for impact in forecast.impacts]
    if arguments.json:
        listed = [
            describe.connection_json(c) | {"interrupted": i.interrupted, "description": i.description}
            for c, i in impacts
        ]
        output.print_json({"links": list(forecast.links), "dry_run": True, "connections": listed})
        return
    states = Counter(connection.state for connection, _ in impacts)
    ending = ", ".join(f"{number} {state}" for state, number in states.most_common())
    print(
        f"cutting {', '.join(forecast.links)} would change {count(len(impacts), 'connection')}"
        f"{': ' * bool(ending)}{ending}"
    )
    rows = [(f"  {c.id}", c.state, "interrupted" if i.interrupted else "stays lit", i.description) for c, i in impacts]
    output.print_table(rows)


@remote
async def drain(client: AsyncClient, arguments: Arguments) -> None:
    done = await client.drain(arguments.link)
    if arguments.json:
        stuck = [
            {"id": s.connection_id, "carries_traffic": s.carries_traffic, "description": s.description}
            for s in done.stuck
        ]
        output.print_json({"link": arguments.link, "moved": list(done.moved_connection_ids), "stuck": stuck})
        return
    print(
        f"drained {arguments.link}: {count(len(done.moved_connection_ids), 'connection')} moved off, "
        f"{len(done.stuck)} could not"
    )
    output.print_table(
        [(f"  {s.connection_id}", "traffic" if s.carries_traffic else "standby", s.description) for s in done.stuck]
    )


@remote
async def undrain(client: AsyncClient, arguments: Arguments) -> None:
    await client.undrain(arguments.link)
    if arguments.json:
        output.print_json({"link": arguments.link, "drained": False})
    else:
        print(f"{arguments.link} is back in service")

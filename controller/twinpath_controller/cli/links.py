"""`twinpath links`, `cut`, `repair`, `drain` and `undrain`."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from twinpath.sdk import wire
from twinpath.sdk.client import AsyncClient
from twinpath.sdk.errors import InputError
from twinpath.v1.controller_pb2 import Impact
from twinpath_common.commands import output
from twinpath_common.commands.output import count
from twinpath_common.commands.program import Arguments
from twinpath_controller.cli.remote import plant_client, remote

UNREPORTED = "; the agents have not reported it yet"
SHOWN = 20


@remote
async def links(client: AsyncClient, arguments: Arguments) -> None:
    found = await client.links()
    if arguments.json:
        for link in found:
            output.print_json(link.to_dict())
        return
    rows: list[Sequence[object]] = [("ID", "A", "B", "KM", "STATE", *map(str.upper, wire.CHANNEL_USES))]
    if any(link.foreign for link in found):
        rows[0] = (*rows[0], "FOREIGN WAVELENGTHS")
    for link in found:
        km, state = "-" if link.km is None else f"{link.km:,.0f}", link.state + ", drained" * link.drained
        rows.append(
            (link.id, link.a, link.b, km, state, *link.channels.values(), ", ".join(map(str, link.foreign)))[
                : len(rows[0])
            ]
        )
    output.print_table(rows)


@remote
async def cut(client: AsyncClient, arguments: Arguments) -> None:
    nodes, risks = arguments.node or (), arguments.risk or ()
    if arguments.dry_run:
        forecast = await client.predict(arguments.links, nodes=nodes, risks=risks)
        fields: dict[str, Any] = {"links": list(forecast.links), "dry_run": True}
        heading = f"cutting {', '.join(forecast.links)} would change {count(len(forecast.impacts), 'connection')}"
        _print_impacts(forecast.impacts, fields, heading, arguments.json, shown=None)
    elif plant := plant_client(arguments):
        async with plant:
            cuts = await plant.set_cut(True, arguments.links, nodes, risks)
        if arguments.json:
            output.print_json({"links": cuts.links, "reported": None, "numbers": cuts.numbers})
        else:
            print(f"cut {', '.join(cuts.links)}, which carried the light of {count(len(cuts.numbers), 'connection')}")
    else:
        done = await client.cut(arguments.links, nodes=nodes, risks=risks)
        fields = {"links": list(done.links), "reported": done.reported}
        heading = f"cut {', '.join(done.links)}{'' if done.reported else UNREPORTED}"
        heading += f"\nit hit {count(done.impact_count, 'connection')}"
        _print_impacts(done.impacts, fields, heading, arguments.json, SHOWN, done.impact_count)


def _print_impacts(
    listed: Sequence[Impact], fields: dict[str, Any], heading: str, as_json: bool, shown: int | None, total: int = 0
) -> None:
    impacts = [(wire.get_connection(impact.connection), impact) for impact in listed]
    if as_json:
        entries = [c.to_dict() | {"interrupted": i.interrupted, "description": i.description} for c, i in impacts]
        output.print_json(fields | {"connections": entries})
        return
    states = Counter(connection.state for connection, _ in impacts)
    parts = [f"{number:,} {state}" for state, number in states.most_common()]
    ending = ", ".join([*parts, f"{total - len(listed):,} not listed"] if total > len(listed) else parts)
    print(f"{heading}: {ending}" if ending else heading)
    rows = [(f"  {c.id}", c.state, "interrupted" if i.interrupted else "stays lit", i.description) for c, i in impacts]
    output.print_table(rows[:shown])
    if shown and len(rows) > shown:
        print(f"  and {len(rows) - shown:,} more, which --json lists")


def check_repair(arguments: Arguments) -> None:
    if arguments.all and (arguments.links or arguments.node or arguments.risk):
        raise InputError("--all repairs every fibre that is cut, so name no link, node or risk group with it")


@remote
async def repair(client: AsyncClient, arguments: Arguments) -> None:
    check_repair(arguments)
    nodes, risks = arguments.node or (), arguments.risk or ()
    if plant := plant_client(arguments):
        async with plant:
            cuts = await plant.set_cut(False, None if arguments.all else arguments.links, nodes, risks)
        named, intact, reported = cuts.links, [link for link in cuts.links if link not in cuts.changed], None
    else:
        done = await client.repair(arguments.links, nodes=nodes, risks=risks, all=arguments.all)
        named, intact, reported = list(done.links), list(done.intact_links), done.reported
    if arguments.json:
        output.print_json({"links": named, "reported": reported, "intact": intact})
        return
    if repaired := [link for link in named if link not in intact]:
        print(f"repaired {', '.join(repaired)}{UNREPORTED if reported is False else ''}")
    if intact:
        print(f"{', '.join(intact)} {'was' if len(intact) == 1 else 'were'} not cut, so there was nothing to repair")
    if not named:
        print("no fibre is cut")


@remote
async def drain(client: AsyncClient, arguments: Arguments) -> None:
    done = await client.drain(arguments.links, nodes=arguments.node or ())
    named = list(done.links) or arguments.links
    if arguments.json:
        stuck = [
            {"id": s.connection_id, "carries_traffic": s.carries_traffic, "description": s.description}
            for s in done.stuck
        ]
        output.print_json({"link": named[0], "links": named, "moved": list(done.moved_connection_ids), "stuck": stuck})
        return
    moved = count(len(done.moved_connection_ids), "connection")
    print(f"drained {', '.join(named)}: {moved} moved off, {len(done.stuck)} could not")
    output.print_table(
        [(f"  {s.connection_id}", "traffic" if s.carries_traffic else "backup", s.description) for s in done.stuck]
    )


@remote
async def undrain(client: AsyncClient, arguments: Arguments) -> None:
    before = (await client.status()).drained_links
    done = await client.undrain(arguments.links, nodes=arguments.node or ())
    kept = [{"link": e.link, "itself": e.itself, "nodes": list(e.nodes)} for e in (done.still_drained if done else ())]
    after = set((await client.status()).drained_links)
    opened = [link for link in before if link not in after]
    if arguments.json:
        output.print_json(
            {"link": [*opened, *arguments.links, None][0], "links": opened, "drained": False, "still_drained": kept}
        )
        return
    if opened:
        print(f"{', '.join(opened)} {'is' if len(opened) == 1 else 'are'} back in service")
    for each in done.still_drained if done else ():
        drains = ["its own drain"] * each.itself + [f"the drain of {node}" for node in each.nodes]
        print(
            f"{each.link} stays drained, for {' and '.join(drains)}; twinpath undrain LINK ends every drain of a link"
        )
    if not (opened or kept):
        print("that was not drained, so it is in service already")

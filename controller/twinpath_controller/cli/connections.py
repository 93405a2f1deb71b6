"""`twinpath connect`, `update`, `switch`, `reroute`, `release`, `list` and `show`."""

from typing import Any

from twinpath.sdk.client import AsyncClient
from twinpath.sdk.errors import InputError, NotFoundError, TwinpathError
from twinpath.sdk.model import Admission, State
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_controller.cli import describe
from twinpath_controller.cli.remote import remote

CHANGES = {
    "protection": "protection",
    "hold": "holding_seconds",
    "avoid_link": "avoid_links",
    "avoid_node": "avoid_nodes",
    "reach": "reach_km",
    "min_gsnr": "min_gsnr_db",
    "pinned": "pinned",
    "working": "working",
    "backup": "backup",
    "wavelength": "wavelength",
}
"""The flags of `update`, and what the SDK calls each."""


async def _parallel_links(client: AsyncClient) -> set[str]:
    return describe.parallel_links((await client.topology()).links)


@remote
async def connect(client: AsyncClient, arguments: Arguments) -> None:
    demand = flags.demand_from(arguments, arguments.source, arguments.destination)
    names = "working", "backup", "wavelength", "source_port", "destination_port"
    route: dict[str, Any] = {name: getattr(arguments, name) for name in names}
    if arguments.dry_run:
        describe.print_route(demand, await client.route(demand, **route), arguments.json, await _parallel_links(client))
        return
    ids, labels = {"id": arguments.id, "request_id": arguments.request_id}, dict(arguments.label or ())
    answer = await client.connect(demand, holding_seconds=arguments.hold, labels=labels, **ids, **route)
    if arguments.json:
        output.print_json(answer.to_dict() | (demand.to_dict() if answer.reason else {}))
    else:
        await _print_answer(client, f"{demand.source} to {demand.destination}", answer)


async def _print_answer(client: AsyncClient, subject: str, answer: Admission) -> None:
    if not answer.connection:
        print(describe.blocked_text(subject, answer))
    else:
        describe.print_connection(answer.connection, await _parallel_links(client))
    if answer.rerouted:
        print(f"  it rerouted the traffic of {', '.join(answer.rerouted)}")
    if answer.moved:
        print(f"  it moved the backups of {', '.join(answer.moved)}")
    if answer.repeated and answer.connection:
        print("  this repeats an earlier request, so nothing changed")


def changes_from(arguments: Arguments) -> dict[str, Any]:
    given = ((name, getattr(arguments, f"new_{flag}")) for flag, name in CHANGES.items())
    changes = {name: value for name, value in given if value is not None}
    for flag in arguments.new_clear or ():
        if changes.setdefault(CHANGES[flag.replace("-", "_")], None) is not None:
            raise InputError(f"--{flag} and --clear {flag} contradict each other")
    if arguments.new_disjoint:
        changes["node_disjoint"] = arguments.new_disjoint == "node"
    if labels := dict.fromkeys(arguments.new_remove_label or ()) | dict(arguments.new_label or ()):
        changes["labels"] = labels
    if not changes:
        raise InputError("name something to change (see twinpath update --help)")
    return changes


@remote
async def update(client: AsyncClient, arguments: Arguments) -> None:
    answer = await client.update(arguments.id, request_id=arguments.request_id, **changes_from(arguments))
    if arguments.json:
        output.print_json(answer.to_dict() | {"id": arguments.id})
    else:
        await _print_answer(client, f"{arguments.id} is unchanged", answer)


@remote
async def switch(client: AsyncClient, arguments: Arguments) -> None:
    answer = await client.switch(arguments.id, request_id=arguments.request_id)
    if arguments.json:
        output.print_json(answer.to_dict())
    else:
        await _print_answer(client, arguments.id, answer)


def check_ids(arguments: Arguments) -> None:
    if bool(arguments.ids) == arguments.all:
        raise InputError(f"give either the ids of the connections to {arguments.command}, or --all")


async def _ids(client: AsyncClient, arguments: Arguments) -> list[str]:
    check_ids(arguments)
    return [each.id for each in await client.connections()] if arguments.all else list(dict.fromkeys(arguments.ids))


def _conclude(ids: list[str], errors: list[TwinpathError], as_json: bool) -> None:
    if errors:
        raise type(errors[0])("; ".join(list(dict.fromkeys(map(str, errors)))[:20]))
    if not (ids or as_json):
        print("no connections")


@remote
async def reroute(client: AsyncClient, arguments: Arguments) -> None:
    """One connection moves at a time. If some cannot be rerouted, the rest still are."""
    ids, errors, parallel = await _ids(client, arguments), list[TwinpathError](), await _parallel_links(client)
    for name in ids:
        try:
            answer = await client.reroute(name)
        except NotFoundError as error:  # With --all, it has been released meanwhile.
            errors += [] if arguments.all else [error]
            continue
        if arguments.json:
            output.print_json({"id": name, "rerouted": bool(answer.rerouted)})
        elif answer.rerouted and answer.connection:
            describe.print_connection(answer.connection, parallel)
        elif answer.connection:
            why = "it is down" if answer.connection.state is State.DOWN else "no better lightpaths are free"
            why = "it is pinned" if answer.connection.demand.pinned else answer.description or why
            print(f"{name} stays where it is: {why}")
    _conclude(ids, errors, arguments.json)


@remote
async def release(client: AsyncClient, arguments: Arguments) -> None:
    """If some connections cannot be released, the rest still are."""
    ids = await _ids(client, arguments)
    errors = []
    for name, answer in zip(ids, await client.release_many(ids, missing_ok=arguments.all), strict=True):
        if isinstance(answer, TwinpathError):
            errors.append(answer)
        elif arguments.json:
            output.print_json({"id": name, "released": True})
        else:
            print(f"released {name}")
    _conclude(ids, errors, arguments.json)


@remote
async def list_all(client: AsyncClient, arguments: Arguments) -> None:
    filters = {name: getattr(arguments, f"only_{name}") for name in ("state", "protection", "link", "node")}
    connections = await client.connections(labels=dict(arguments.only_label), **filters)
    if arguments.json:
        for connection in connections:
            output.print_json(connection.to_dict())
    elif connections:
        rows = [
            (c.id, *c.demand[:3], c.state, c.active or "-", describe.labels_text(c), c.state_reason)
            for c in connections
        ]
        labels = "LABELS" if any(each.labels for each in connections) else ""
        output.print_table([("ID", "SOURCE", "DESTINATION", "PROTECTION", "STATE", "ACTIVE", labels, ""), *rows])
    else:
        print("no connections match" if arguments.only_label or any(filters.values()) else "no connections")


@remote
async def show(client: AsyncClient, arguments: Arguments) -> None:
    connection = await client.get(arguments.id)
    plant, own = connection.plant_outages, connection.controller_outages
    if arguments.json:
        output.print_json(connection.to_dict())
        return
    describe.print_connection(connection, await _parallel_links(client))
    print(f"  number   {connection.number}")
    for outages, where in ((plant, "at the receivers, by the plant"), (own, "as the controller saw them")):
        if outages:
            print(f"  outages  {where}: {describe.outages_text(outages)}")
    for entry in connection.history:
        print(f"  {describe.time_text(entry.time)}  {entry.state:8}  {entry.description}")

"""`twinpath connect`, `release`, `list` and `show`."""

from twinpath.sdk.client import AsyncClient
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_controller.cli import describe
from twinpath_controller.cli.remote import remote

NO_CONNECTION = dict.fromkeys(("id", "number", "state", "active", "working", "backup"))


@remote
async def connect(client: AsyncClient, arguments: Arguments) -> None:
    demand = flags.demand_from(arguments, arguments.source, arguments.destination)
    if arguments.dry_run:
        describe.print_route(demand, await client.route(demand), arguments.json)
        return
    answer = await client.connect(
        demand, id=arguments.id, request_id=arguments.request_id, holding_seconds=arguments.hold
    )
    if arguments.json:
        connection = answer.connection
        fields = describe.connection_json(connection) if connection else NO_CONNECTION | describe.demand_json(demand)
        outcome = {"outcome": "routed" if connection else "blocked", "reason": answer.reason}
        output.print_json(
            {**outcome, **fields, "proven": answer.proven, "moved": answer.moved, "repeated": answer.repeated}
        )
    elif answer.reason:
        print(describe.blocked_text(demand, answer.reason))
    elif answer.connection:
        describe.print_connection(answer.connection)
        if answer.moved:
            print(f"  it moved the backups of {', '.join(answer.moved)}")
        if answer.repeated:
            print("  this repeats an earlier request, so nothing changed")


@remote
async def release(client: AsyncClient, arguments: Arguments) -> None:
    await client.release(arguments.id)
    if arguments.json:
        output.print_json({"id": arguments.id, "released": True})
    else:
        print(f"released {arguments.id}")


@remote
async def list_all(client: AsyncClient, arguments: Arguments) -> None:
    connections = await client.connections()
    if arguments.json:
        for connection in connections:
            output.print_json(describe.connection_json(connection))
    elif connections:
        rows = [
            (c.id, c.demand.source, c.demand.destination, c.demand.protection, c.state, c.active or "-", c.state_reason)
            for c in connections
        ]
        output.print_table([("ID", "SOURCE", "DESTINATION", "PROTECTION", "STATE", "ACTIVE", ""), *rows])
    else:
        print("no connections")


@remote
async def show(client: AsyncClient, arguments: Arguments) -> None:
    connection = await client.get(arguments.id)
    plant, own = connection.plant_outages, connection.controller_outages
    if arguments.json:
        measured = {"plant": plant and describe.outages_json(plant), "controller": own and describe.outages_json(own)}
        history = [entry._asdict() for entry in connection.history]
        output.print_json({**describe.connection_json(connection), **measured, "history": history})
        return
    describe.print_connection(connection)
    print(f"  number   {connection.number}")
    for outages, where in ((plant, "at the receivers, by the plant"), (own, "as the controller saw them")):
        if outages:
            print(f"  outages  {where}: {describe.outages_text(outages)}")
    for entry in connection.history:
        print(f"  {describe.time_text(entry.time)}  {entry.state:8}  {entry.description}")

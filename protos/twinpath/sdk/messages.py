"""Builds the requests that the client sends, from its callers' arguments."""

import secrets
from collections.abc import Mapping
from typing import Any

from twinpath.sdk import arguments, wire
from twinpath.sdk.arguments import Id, Names
from twinpath.sdk.errors import InputError, suggestion
from twinpath.sdk.model import Demand, Protection, State
from twinpath.v1 import controller_pb2 as pb
from twinpath.v1 import resources_pb2


def request_id(given: str = "") -> str:
    return arguments.text("a request id", given) if given else secrets.token_urlsafe(12)


def put_route(
    demand: Demand,
    working: Names,
    backup: Names,
    wavelength: int | None,
    into: pb.CreateConnectionRequest | pb.ComputeRouteRequest,
) -> None:
    wire.put_demand(arguments.demand(demand), into.demand)
    put_explicit(working, backup, wavelength, into)


def put_ports(
    source: str | None, destination: str | None, into: pb.CreateConnectionRequest | pb.ComputeRouteRequest
) -> None:
    if source is not None:
        into.source_port = arguments.text("source_port", source)
    if destination is not None:
        into.destination_port = arguments.text("destination_port", destination)


def put_explicit(
    working: Names,
    backup: Names,
    wavelength: int | None,
    into: pb.CreateConnectionRequest | pb.ComputeRouteRequest | pb.UpdateConnectionRequest,
) -> None:
    if working or backup:
        into.explicit_route.working.extend(arguments.names("working", working))
        into.explicit_route.backup.extend(arguments.names("backup", backup))
    if wavelength is not None:
        into.explicit_route.wavelength = arguments.wavelength(wavelength)


def update(
    id: Id, labels: Mapping[str, str | None], given_id: str, changes: dict[str, Any]
) -> pb.UpdateConnectionRequest:
    request = pb.UpdateConnectionRequest(connection_id=arguments.connection_id(id), request_id=request_id(given_id))
    for field in changes:
        if field not in wire.MASK_PATHS:
            hint = suggestion(field, wire.MASK_PATHS) or f"; it can change labels, {', '.join(wire.MASK_PATHS)}"
            raise InputError(f"an update cannot change {field!r}{hint}")
        request.update_mask.paths.append(wire.MASK_PATHS[field])
    if (holding := changes.pop("holding_seconds", None)) is not None:
        wire.put_time(arguments.holding_seconds(holding), request.holding_duration)
    if changes.get("protection", "") is None:
        raise InputError('protection=None would be unclear; use "none" for no protection')
    wire.put_demand(arguments.demand(Demand("", "", **changes)), request.demand)
    removed = [key for key, value in labels.items() if value is None] if isinstance(labels, Mapping) else []
    request.remove_labels.extend(arguments.names("a label's key", removed))
    request.labels.update(arguments.labels({k: v for k, v in labels.items() if v is not None} if removed else labels))
    return request


def listing(
    state: Names, protection: Names, link: Names, node: Names, labels: Mapping[str, str]
) -> pb.ListConnectionsRequest:
    return pb.ListConnectionsRequest(
        states=[wire.STATE_NUMBERS[each] for each in arguments.members("state", State, state)],
        protections=[wire.PROTECTION_NUMBERS[each] for each in arguments.members("protection", Protection, protection)],
        links=arguments.names("link", link),
        nodes=arguments.names("node", node),
        labels=arguments.labels(labels),
    )


def failure(links: tuple[Names, ...], nodes: Names, risks: Names) -> resources_pb2.Failure:
    names = arguments.names
    return resources_pb2.Failure(links=names("a link", links), nodes=names("nodes", nodes), risks=names("risks", risks))


def drain(link: Names, more: tuple[Names, ...], nodes: Names) -> dict[str, Any]:
    """Return the fields of a drain or an undrain. A single link goes in `link`, which older controllers read too."""
    links, at_nodes = arguments.names("a link", (link, more)), arguments.names("nodes", nodes)
    return {"link": links[0]} if len(links) == 1 and not at_nodes else {"links": links, "nodes": at_nodes}

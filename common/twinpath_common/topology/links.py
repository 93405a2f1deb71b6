"""Finds the links that an operator means, and describes links for the store."""

import json
from collections.abc import Collection

from twinpath.sdk.errors import InputError, NotFoundError, unknown
from twinpath_common.fibres import Fibre
from twinpath_common.topology.model import Topology, links_between, links_named_by_ends


def find_links(
    topology: Topology, names: Collection[str], nodes: Collection[str] = (), risks: Collection[str] = ()
) -> list[str]:
    """Return the ids of the links named, and of all those at these nodes and in these risk groups.

    A link is named by its id, or by its ends in either order: "A-B", or "A" and then "B". Raises `InputError`.
    """
    if not (names or nodes or risks):
        raise InputError("name a link, a node or a risk group")
    found, remaining = [], list(names)[::-1]
    while remaining:
        if not (name := remaining.pop()):
            raise InputError("a link's id cannot be empty")
        if name in topology.link_index:
            links = [name]
        elif name in topology.ports and remaining and remaining[-1] in topology.ports:
            if not (links := links_between(topology, name, other := remaining.pop())):
                raise NotFoundError(f"no link joins {name!r} and {other!r}", "link", f"{name}-{other}")
        else:
            links = links_named_by_ends(topology, name) or [topology.link(name).id]
        if len(links) > 1:
            raise InputError(f"several links have those ends; name one of {', '.join(map(repr, links[:12]))}")
        found += links
    for node in nodes:
        found += topology.ports[topology.node(node).id]
    for risk in risks:
        if risk not in topology.risk_groups:
            raise unknown("risk group", risk, topology.risk_groups)
        found += topology.risk_groups[risk]
    return list(dict.fromkeys(found))


def fibres_of(topology: Topology) -> tuple[Fibre, ...]:
    """What is stored of each link, to recognise it after the topology has been edited."""

    def number(value: float | None) -> float | None:
        return None if value is None else float(value)

    return tuple(
        Fibre(each.id, each.a, each.b, json.dumps([number(each.km), number(each.cost), each.risks, each.wavelengths]))
        for each in topology.links
    )

"""Prepares what was stored for a restart: checks it against the topology, and completes what was stored in part."""

from collections import defaultdict
from collections.abc import Sequence

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Lightpath
from twinpath_controller.control.stored import StoredConnection, StoredState
from twinpath_controller.network.topology import Topology


def fit(saved: StoredState, topology: Topology) -> StoredState:
    """Return what still applies, or raise `InputError` with the change that a connection does not survive."""
    connections = []
    for stored in saved.connections:
        try:
            connections.append(stored if stored.stream_scoped else _fit_connection(stored, topology))
        except InputError as error:
            raise InputError(f"connection {stored.id!r}: {error}") from None
    links = tuple(
        each._replace(dark_at=tuple(node for node in each.dark_at if each.link in topology.ports.get(node, ())))
        for each in saved.links
        if each.link in topology.link_index
    )
    return saved._replace(connections=tuple(connections), links=links)


def _fit_connection(stored: StoredConnection, topology: Topology) -> StoredConnection:
    layout, demand = stored.layout, stored.demand
    for path in (layout.active, layout.standby, *layout.aside()):
        if path and (difference := _difference(path, topology)):
            raise InputError(difference)
    # What is only remembered, or only to be avoided, may simply have gone.
    if layout.previous_standby and _difference(layout.previous_standby, topology):
        layout = layout._replace(previous_standby=None)
    if layout.home and _difference(layout.home, topology):
        layout = layout._replace(home=None)
    if demand.avoid_links or demand.avoid_nodes:
        demand = demand._replace(
            avoid_links=tuple(link for link in demand.avoid_links if link in topology.link_index),
            avoid_nodes=tuple(node for node in demand.avoid_nodes if node in topology.node_index),
        )
    topology.check_demand(demand)
    changed = layout is not stored.layout or demand is not stored.demand
    return stored._replace(layout=layout, demand=demand) if changed else stored


def _difference(path: Lightpath, topology: Topology) -> str:
    if path.wavelength >= topology.wavelengths:
        return f"it uses wavelength {path.wavelength}, and there are now only {topology.wavelengths}"
    for name, a, b in zip(path.links, path.nodes, path.nodes[1:], strict=False):
        if (index := topology.link_index.get(name)) is None:
            return f"it uses the link {name!r}, which is gone"
        link = topology.links[index]
        if not (link.a == a and link.b == b) and not (link.a == b and link.b == a):
            return f"it uses the link {name!r} from {a!r} to {b!r}, which now joins other nodes"
        if link.wavelengths is not None and path.wavelength not in link.wavelengths:
            return f"it uses wavelength {path.wavelength} on {name!r}, which no longer carries it"
    return ""


def redo_evictions(connections: Sequence[StoredConnection]) -> tuple[list[StoredConnection], list[str]]:
    """Drop the shared backups that lie under another's traffic. Return the connections, and the ids of those changed.

    A switchover is committed before the hundreds of evictions that it causes, which follow when it is confirmed.
    """
    lit: dict[int, set[str]] = defaultdict(set)
    for each in connections:
        if active := each.layout.active:
            lit[active.wavelength].update(active.links)
    redone, evicted = [], []
    for each in connections:
        shared = None if each.layout.standby_is_wired(each.demand) else each.layout.standby
        if shared and not lit[shared.wavelength].isdisjoint(shared.links):
            each = each._replace(layout=each.layout.without_standby())
            evicted.append(each.id)
        redone.append(each)
    return redone, evicted

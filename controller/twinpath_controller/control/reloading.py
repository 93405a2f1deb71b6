"""Changes the topology of a running control core.

The parts of the core are built for one topology, so a reload builds new parts, from a snapshot, just as a restart
builds them from the store. That can be done in another thread, while the old parts go on recovering connections. New
requests are held meanwhile. If the network is then at rest and still matches the snapshot, the new parts take over what
a restart would lose: the agents' sessions, the states, the events, the streams and the waiting requests. So no node
goes offline. Each node is then sent its whole table, which changes only the lightpaths that have been given up.
"""

import hashlib
import json
from typing import NamedTuple

from twinpath.sdk.errors import InputError, NotAllowedError, TwinpathError
from twinpath.sdk.model import EventKind
from twinpath_common.topology.formats import native
from twinpath_common.topology.links import fibres_of
from twinpath_common.topology.model import Topology
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.stored import Reloaded, StoredState
from twinpath_controller.control.tickets import Compute, Create
from twinpath_controller.network.optics import grid_of
from twinpath_controller.network.wavelength_map import RefusedError
from twinpath_controller.routing.router import Router

KEPT_TOPOLOGIES = 32


def _text(topology: Topology) -> str:
    return json.dumps(native.write(topology))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def record_of(last: Reloaded, topology: Topology, replaced: Topology | None = None) -> Reloaded:
    """Return what the store is to say of the topology in use. It says nothing until the first reload."""
    if not (before := _text(replaced) if replaced else last.topology) or (text := _text(topology)) == before:
        return last
    older = (each for each in dict.fromkeys((*last.replaced, _digest(before))) if each != _digest(text))
    return Reloaded(text, tuple(older)[-KEPT_TOPOLOGIES:])


def newest_topology(own: Topology, last: Reloaded) -> Topology:
    """Return a controller's own topology or, if a reload has replaced that, the one in the store."""
    if last.replaced and _digest(_text(own)) in last.replaced:
        return native.read(json.loads(last.topology)).finish(None, None)
    return own


class Snapshot(NamedTuple):
    topology: Topology
    stored: StoredState
    device_nodes: frozenset[str]


def take_snapshot(state: NetworkState) -> Snapshot:
    records = (each.stored() for each in state.connections.by_id.values())
    stored = StoredState(
        tuple(each._replace(confirmed=True, stream_scoped=False, history=()) for each in records),
        tuple(state.links.stored()),
        state.answers.log.entries(),
        state.admissions.last_number,
        fibres=fibres_of(state.topology) + state.absent_fibres,
        absent=tuple(each.id for each in state.absent_fibres),
    )
    return Snapshot(state.topology, stored, frozenset(n for n, each in state.nodes.agents.items() if each.keeps_table))


class Reload:
    """New parts for a control core, and how its network would change. Making one changes nothing."""

    def __init__(self, running: NetworkState, snapshot: Snapshot, router: Router, now: float) -> None:
        """Raises `NotAllowedError` if the connections do not fit the new topology."""
        old, new, self.snapshot = snapshot.topology, router.map.topology, snapshot
        try:
            self.state = state = NetworkState(router, running.policy, snapshot.stored, running.nodes.epoch, now)
        except (InputError, RefusedError) as error:
            advice = "drain what is to go, and release the connections that end there"
            raise NotAllowedError(f"the new topology does not fit: {error}. Nothing was changed; {advice}") from None
        self._new_ids = ids = {link: name for link, name in state.new_ids.items() if link in old.link_index}
        self._refuse_to_darken()
        kept = set(ids.values())
        self.added = [link for link in new.link_index if link not in kept]
        self.removed = [link for link in old.link_index if link not in ids]
        self.changed = [name for link, name in ids.items() if old.link(link) != new.link(name)]
        self.added_nodes = [node for node in new.node_index if node not in old.node_index]
        self.removed_nodes = [node for node in old.node_index if node not in new.node_index]
        self.connection_ids, self.warnings = list(state.connections.unsaved), state.new_warnings
        state.liveness.warnings = list(self.warnings)
        self._reloaded = record_of(running.reloaded, new, old)

    def _refuse_to_darken(self) -> None:
        """A device knows a cross-connect by its links' ids and its frequency, so those must not change."""
        old, new = self.snapshot.topology, self.state.topology
        renamed, grids = {link for link, name in self._new_ids.items() if link != name}, {grid_of(old), grid_of(new)}
        for each in self.snapshot.stored.connections if renamed or len(grids - {None}) > 1 else ():
            for path in each.layout.cross_connected(each.demand):
                if self.snapshot.device_nodes.isdisjoint(path.nodes):
                    continue
                if link := min(renamed.intersection(path.links), default=None):
                    raise NotAllowedError(
                        f"the link {link!r} would become {self._new_ids[link]!r}, and the devices know the path of "
                        f"{each.id!r} by that id. Nothing was changed; keep the id, or drain the link first"
                    )
                if len(grids - {None}) > 1:
                    raise NotAllowedError(f"the grid would change, and move {each.id!r} to another frequency")

    def describe(self) -> str:
        wavelengths = self.snapshot.topology.wavelengths, self.state.topology.wavelengths
        kinds = {"links added": self.added, "links removed": self.removed, "links changed": self.changed}
        kinds |= {"nodes added": self.added_nodes, "nodes removed": self.removed_nodes}
        parts = [f"{kind}: {', '.join(ids[:5])}{', ...' * (len(ids) > 5)}" for kind, ids in kinds.items() if ids]
        parts += ["wavelengths: from {} to {}".format(*wavelengths)] * (wavelengths[0] != wavelengths[1])
        return "; ".join(parts) or "no link or node has changed"

    def take_over(self, old: NetworkState, now: float) -> NetworkState:
        """Move all that a snapshot lacks to the new parts, and return those. The old parts must be at rest."""
        new, ids = self.state, self._new_ids
        new.reloaded, new.links.unsaved = self._reloaded, True
        new.events.inherit(old.events)
        new.events.add(now, EventKind.TOPOLOGY_RELOADED, new.topology.name, self.describe())
        new.links.inherit(old.links, ids)
        new.nodes.inherit(old.nodes, ids)
        for record in new.connections.by_id.values():
            if record.id in new.connections.unsaved:
                record.status.note("the topology was reloaded", notable=True)
            new.connections.inherit(record, old.connections.by_id[record.id], ids)
        for agent in new.nodes.agents.values():
            new.devices.read(agent, now)
            agent.renumber(new.topology.ports[agent.name])
            new.nodes.send_table(agent)
        new.failures.take_over()
        new.liveness.dropped, new.reroutings.counts = old.liveness.dropped, old.reroutings.counts
        new.queue.by_client, new.queue.is_holding = old.queue.by_client, old.queue.is_holding
        for ticket in (each for line in new.queue.by_client.values() for each in line):
            try:
                if isinstance(ticket.request, Create | Compute):
                    new.topology.check_demand(ticket.request.demand)
            except TwinpathError as error:
                new.answers.finish(ticket, error)
                ticket.withdrawn = True
        return new

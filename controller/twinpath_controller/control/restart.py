"""Prepares what was stored for a restart: fits it to an edited topology, and completes what was stored in part."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Lightpath
from twinpath_common.fibres import Fibre, match_fibres
from twinpath_common.topology.links import fibres_of
from twinpath_common.topology.model import Topology
from twinpath_controller.control.stored import StoredConnection, StoredLink, StoredState


class Fitted(NamedTuple):
    stored: StoredState
    is_edited: bool
    changed: list[str]
    """The ids of the connections that have changed."""
    warnings: dict[str, bool]
    """Each with whether it is new. It is not if its link was already absent when the state was stored."""
    new_ids: dict[str, str]
    """The present id of each stored link that still exists."""


def fit(saved: StoredState, topology: Topology) -> Fitted:
    """Carry a stored state over to this topology. Raises `InputError` if traffic is on something that has gone."""
    fibres = fibres_of(topology)
    links = _LinkNames(saved, topology, fibres)
    dark = {each.link for each in saved.links if each.dark_at}
    connections = []
    for stored in saved.connections:
        try:
            connections.append(stored if stored.stream_scoped else _fit_connection(stored, topology, links, dark))
        except InputError as error:
            raise InputError(f"connection {stored.id!r}: {error}") from None
    states = []
    for old, dark_at, drained, by in saved.links:
        if name := links.keep(old, "it is drained") if drained else links.new_ids.get(old):
            ends = tuple(node for node in dark_at if name in topology.ports.get(node, ()))
            states.append(StoredLink(name, ends, drained, by))
    drained_nodes, known = {node for each in saved.links for node in each.drained_by}, set(links.new_ids.values())
    for link in topology.links if drained_nodes else ():  # A new link at a drained node is drained too.
        if link.id not in known and (by := tuple(sorted(drained_nodes & {link.a, link.b}))):
            states.append(StoredLink(link.id, (), True, by))
    absent = tuple(links.absent.values())
    state = saved._replace(connections=tuple(connections), links=tuple(states), fibres=fibres + absent)
    state = state._replace(absent=tuple(fibre.id for fibre in absent))
    changed = [new.id for new, old in zip(connections, saved.connections, strict=True) if new != old]
    is_edited = (state.fibres, state.links) != (saved.fibres, saved.links)
    return Fitted(state, is_edited, changed, links.warnings, links.new_ids)


class _LinkNames:
    """The id that each stored link has now. A link that is drained or avoided is remembered while it is absent."""

    def __init__(self, saved: StoredState, topology: Topology, fibres: tuple[Fibre, ...]) -> None:
        self._topology = topology
        self._old = {fibre.id: fibre for fibre in saved.fibres or fibres}  # Version 1 did not store them.
        in_use = {link for each in saved.connections if each.layout.active for link in each.layout.active.links}
        in_use.difference_update(each.link for each in saved.links if each.dark_at)
        self._was_absent = absent = set(saved.absent)
        self.new_ids, self.unclear = match_fibres((f for f in self._old.values() if f.id not in absent), fibres, in_use)
        taken = set(self.new_ids.values())
        returned = match_fibres(
            (f for f in self._old.values() if f.id in absent), (f for f in fibres if f.id not in taken)
        )
        self.new_ids |= returned.new_ids
        self.unclear |= returned.unclear
        self._unchanged = {old for old, new in self.new_ids.items() if old == new}
        self.absent: dict[str, Fibre] = {}
        self.warnings: dict[str, bool] = {}

    def refuse_if_unclear(self, old: str, why: str) -> None:
        if candidates := self.unclear.get(old):
            raise InputError(
                f"it is unclear whether the link {old!r} is now {' or '.join(map(repr, candidates[:12]))}, and {why}. "
                "Give parallel links ids of their own, one at each edit, before you rename or delete any"
            )

    def keep(self, old: str, why: str) -> str:
        """Return the link's present id, for a drain or a constraint. If the link is absent, remember it."""
        self.refuse_if_unclear(old, why)
        if old in self.new_ids:
            return self.new_ids[old]
        if old not in self.absent:
            name = old
            while name in self._topology.link_index or (name != old and name in self._old):
                name += " (absent)"
            self.absent[old] = self._old.get(old, Fibre(old))._replace(id=name)
        warning = f"the link {old!r} is not in the topology, and {why}; that will hold if it comes back"
        self.warnings[warning] = old not in self._was_absent
        return self.absent[old].id

    def path(self, path: Lightpath | None) -> Lightpath | None:
        """Return a lightpath with its links' present ids, or None if it no longer exists."""
        if path and not self._unchanged.issuperset(path.links):
            if not all(link in self.new_ids for link in path.links):
                return None
            path = path._replace(links=tuple(self.new_ids[link] for link in path.links))
        return None if not path or _difference(path, self._topology) else path


def _fit_connection(
    stored: StoredConnection, topology: Topology, links: _LinkNames, dark: set[str]
) -> StoredConnection:
    old, demand = stored.layout, stored.demand
    for end in demand[:2]:
        topology.node(end)
    paths = old.active, old.backup, old.home, old.spare, old.previous_backup
    active, backup, home, spare, previous = map(links.path, paths)
    if old.active and not active and dark.isdisjoint(old.active.links):
        for link in old.active.links:
            links.refuse_if_unclear(link, "it carries traffic")
            if link not in links.new_ids:
                raise InputError(f"it uses the link {link!r}, which is gone, or now joins other nodes")
        renamed = old.active._replace(links=tuple(links.new_ids[link] for link in old.active.links))
        raise InputError(_difference(renamed, topology))
    if old.active and not active:  # The lightpath that has gone was dark, and the ends may have switched.
        active, backup = backup, None
    layout = old._replace(active=active, backup=backup, home=home, previous_backup=previous, move=None)
    layout = layout if home and home != active else layout.without_home()
    if old.move and spare:
        layout = layout.leaving(spare) if old.is_switching else layout.moving_to(spare, None, old.move.roles_swapped)
    if demand.avoid_links:
        avoided = dict.fromkeys(links.keep(link, "a connection avoids it") for link in demand.avoid_links)
        demand = demand._replace(avoid_links=tuple(avoided))
    for node in demand.avoid_nodes:
        if node not in topology.node_index:
            links.warnings[f"the node {node!r} is not in the topology, and a connection avoids it"] = True
    return stored._replace(layout=layout, demand=demand, given_backup=links.path(stored.given_backup))


def _difference(path: Lightpath, topology: Topology) -> str:
    if path.wavelength >= topology.wavelengths:
        return f"it uses wavelength {path.wavelength}, and there are now only {topology.wavelengths}"
    for name, a, b in zip(path.links, path.nodes, path.nodes[1:], strict=False):
        link = topology.link(name)
        if not (link.a == a and link.b == b) and not (link.a == b and link.b == a):
            return f"it uses the link {name!r} from {a!r} to {b!r}, which now joins other nodes"
        if link.wavelengths is not None and path.wavelength not in link.wavelengths:
            return f"it uses wavelength {path.wavelength} on {name!r}, which no longer carries it"
    return ""


def redo_preemptions(connections: Sequence[StoredConnection]) -> tuple[list[StoredConnection], list[str]]:
    """Drop the shared backups whose channels carry other traffic. Return the connections, and the ids of those changed.

    A switchover is committed before the hundreds of preemptions that it causes, so a crash can come between the two.
    """
    lit: dict[int, set[str]] = defaultdict(set)
    for each in connections:
        if active := each.layout.active:
            lit[active.wavelength].update(active.links)
    redone, preempted = [], []
    for each in connections:
        shared = None if each.layout.backup_is_cross_connected(each.demand) else each.layout.backup
        if shared and not lit[shared.wavelength].isdisjoint(shared.links):
            each = each._replace(layout=each.layout.without_backup())
            preempted.append(each.id)
        redone.append(each)
    return redone, preempted

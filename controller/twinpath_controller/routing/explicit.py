"""Explicit routes: checks what a user has given of a connection's lightpaths, and finds the rest."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from twinpath.sdk.errors import InputError, NotFoundError
from twinpath.sdk.model import BlockReason, Demand, Lightpath, Protection
from twinpath_common.topology.model import Topology, links_between
from twinpath_controller.network.optics import broken_constraint
from twinpath_controller.routing.router import Decision, Router


class ExplicitRoute(NamedTuple):
    """Each route is its nodes, or its links, from the source. An empty one is to be found."""

    working: tuple[str, ...] = ()
    backup: tuple[str, ...] = ()
    wavelength: int | None = None
    """The working lightpath must take it. The backup takes it if it can."""


class _Given(NamedTuple):
    first_choice: Lightpath
    links: frozenset[str]
    """Where nodes are given, there may be parallel links to choose from."""

    @property
    def is_exact(self) -> bool:
        return len(self.links) == len(self.first_choice.links)


def route_explicitly(router: Router, demand: Demand, explicit: ExplicitRoute) -> Decision:
    """Reserves nothing. Raises `InputError` if the routes could never do, and is blocked if they cannot now."""
    working, backup = check_route(router.map.topology, demand, explicit)
    wavelength, protected = explicit.wavelength, demand.protection is not Protection.NONE
    along = functools.partial(kept_to, router.map.topology, demand)
    with router.map.only_wavelength(wavelength):
        if backup and not working:
            found = router.backup_for(demand._replace(protection=Protection.DEDICATED), backup.first_choice)
        elif protected and not working and (pair := router.cheapest(demand)).working:
            return pair._replace(proven=False)
        else:
            found = router.cheapest(along(working)._replace(protection=Protection.NONE)).working
    if not found:
        which = "any wavelength" if wavelength is None else f"wavelength {wavelength}"
        blocked = _blocked(router, demand, working, f"the working lightpath cannot have {which} from end to end")
        with router.map.only_wavelength(wavelength):
            return router.with_bottleneck(along(working)._replace(protection=Protection.NONE), blocked)
    if not protected:
        return Decision(found)
    for only in dict.fromkeys((wavelength, None)):
        with router.map.only_wavelength(only):
            if standby := router.backup_for(along(backup), found):
                return Decision(found, standby)
    if displacing := None if backup else router.displacing_backup_for(demand, found):
        return displacing
    blocked = _blocked(router, demand, backup, "no backup is free that is disjoint from this working route")
    alone = along(backup)._replace(protection=Protection.NONE)
    return router.with_bottleneck(alone._replace(avoid_links=(*alone.avoid_links, *found.links)), blocked)


def kept_to(topology: Topology, demand: Demand, given: _Given | None) -> Demand:
    """Return a demand that avoids every link but those of a given route."""
    others = topology.link_index.keys() - given.links if given else ()
    return demand._replace(avoid_links=(*demand.avoid_links, *others))


def _blocked(router: Router, demand: Demand, given: _Given | None, description: str) -> Decision:
    uses, index = router.map.channels.links, router.map.topology.link_index
    for link in given.first_choice.links if given and given.is_exact else ():
        if uses["offline"][index[link]]:
            return Decision(reason=BlockReason.NODE_OFFLINE, description=f"an end of {link} is offline")
        if uses["closed"][index[link]]:
            return Decision(reason=BlockReason.NO_ROUTE, description=f"{link} is out of service")
    decision = router.explain(demand, BlockReason.NO_CONTINUOUS_WAVELENGTH, proven=False)
    return decision if decision.proven else decision._replace(description=description)


def check_route(topology: Topology, demand: Demand, explicit: ExplicitRoute) -> tuple[_Given | None, _Given | None]:
    """Return the working and the backup route, where they are given, or raise `InputError`."""
    if explicit.wavelength is not None and not 0 <= explicit.wavelength < topology.wavelengths:
        raise InputError(f"the wavelengths are 0 to {topology.wavelengths - 1}, so there is no {explicit.wavelength}")
    if explicit.backup and demand.protection is Protection.NONE:
        raise InputError("an unprotected connection cannot be given a backup route")
    legs = {"working": explicit.working, "backup": explicit.backup}
    routes = {leg: _read(topology, demand, leg, names) for leg, names in legs.items() if names}
    exact = {leg: given.first_choice for leg, given in routes.items() if given.is_exact}
    for leg, path in exact.items():
        if broken := broken_constraint(topology, demand, path):
            raise InputError(f"the {leg} route {broken}")
    risks = [topology.risks(path, demand.node_disjoint) for path in exact.values()]
    if len(risks) == 2 and (common := risks[0] & risks[1]):
        kind, name = max(common)
        raise InputError(f"the working and backup routes share the {'risk group' if kind == 'group' else kind} {name}")
    return routes.get("working"), routes.get("backup")


def _read(topology: Topology, demand: Demand, leg: str, names: Sequence[str]) -> _Given:
    if len(names) > len(topology.nodes):
        raise InputError(f"the {leg} route is longer than any route without a loop")
    if all(name in topology.link_index for name in names):
        nodes, hops = [demand.source], [[name] for name in names]
        for link in map(topology.link, names):
            if nodes[-1] not in (link.a, link.b):
                raise InputError(f"the {leg} route has reached {nodes[-1]}, and {link.id} does not start there")
            nodes.append(link.b if nodes[-1] == link.a else link.a)
    else:
        for name in names:
            (topology.link if names[0] in topology.link_index else topology.node)(name)
        nodes, hops = list(names), []
        for a, b in itertools.pairwise(nodes):
            hops.append(links_between(topology, a, b))
            if not hops[-1]:
                raise NotFoundError(f"in the {leg} route, no link joins {a} and {b}", "link", f"{a}-{b}")
    if (nodes[0], nodes[-1]) != demand[:2]:
        wanted = f"{demand.source} to {demand.destination}"
        raise InputError(f"the {leg} route must run from {wanted}, and it runs from {nodes[0]} to {nodes[-1]}")
    if len(set(nodes)) < len(nodes):
        raise InputError(f"the {leg} route passes {max(nodes, key=nodes.count)} twice")
    first_choice = Lightpath(tuple(nodes), tuple(links[0] for links in hops), 0)
    return _Given(first_choice, frozenset(itertools.chain.from_iterable(hops)))

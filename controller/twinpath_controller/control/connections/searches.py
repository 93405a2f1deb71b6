"""Searches for new lightpaths for a connection that exists. They find what admission would, and change nothing.

Each yields plans, best first: on free channels, and then by moving other connections' idle backups.
"""

import contextlib
from collections.abc import Callable, Iterator

from twinpath.sdk.model import BlockReason, Demand, Lightpath
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.connections.table import Plan
from twinpath_controller.control.layout import Layout
from twinpath_controller.routing.router import Decision, Router

FOR_WANT_OF_CHANNELS = (BlockReason.NO_CONTINUOUS_WAVELENGTH, BlockReason.SEARCH_FAILED)


class Searches:
    def __init__(self, router: Router, states: ConnectionStates) -> None:
        self.router, self._connections, self._links, self._map = router, states.connections, states.links, router.map

    def plan(self, layout: Layout, decision: Decision) -> Plan:
        """Make a plan of a decision. Call it straight after the search, since trying a plan renumbers the slots."""
        return Plan(layout, tuple((self._connections.by_slot[slot], backup) for slot, backup in decision.moved))

    def free_standbys(self, record: ConnectionRecord, demand: Demand, layout: Layout) -> Iterator[Plan]:
        """Yield plans with a backup for the active lightpath that displaces no other backup."""
        return self._standbys(record, layout, lambda path: Decision(path, self.router.backup_for(demand, path)))

    def displacing_standbys(self, record: ConnectionRecord, demand: Demand, layout: Layout) -> Iterator[Plan]:
        return self._standbys(record, layout, lambda path: self.router.displacing_backup_for(demand, path))

    def _standbys(
        self, record: ConnectionRecord, layout: Layout, search: Callable[[Lightpath], Decision | None]
    ) -> Iterator[Plan]:
        """Protection matters more than reversion, so home's channels are given up if need be."""
        for reserved in dict.fromkeys((layout.home_reserved, False)) if layout.active else ():
            assert layout.active
            with self._connections.reserving_only(record, Layout(home=layout.home, home_reserved=reserved)):
                found = search(layout.active)
            if found and found.backup:
                yield self.plan(layout.without_standby()._replace(standby=found.backup, home_reserved=reserved), found)

    def moves(self, record: ConnectionRecord, demand: Demand, layout: Layout, thorough: bool = True) -> Iterator[Plan]:
        """Yield plans that start a make-before-break move to the lightpaths that a new demand would get."""
        for search in (self.router.cheapest, self.router.as_admission)[: 1 + thorough]:
            for reserved in dict.fromkeys((layout.home_reserved, False)):
                kept = Layout(layout.active, home=layout.home, home_reserved=reserved)
                with self._connections.reserving_only(record, kept):
                    found = search(demand)
                if found.working:
                    moving = layout._replace(home_reserved=reserved, move_path=found.working, move_standby=found.backup)
                    yield (plan := self.plan(moving, found))
                    yield plan._replace(layout=moving.without_standby())
                elif found.reason not in FOR_WANT_OF_CHANNELS:
                    return

    def lacks_routes(self, demand: Demand) -> bool:
        """Whether the demand would be blocked even if every channel were free, and nothing were drained."""
        with self.using_drained_links():
            return self.router.explain(demand, BlockReason.SEARCH_FAILED, proven=False).proven

    def using_drained_links(self) -> contextlib.AbstractContextManager[None]:
        offline, links = self._connections.nodes.offline, map(self._map.topology.link, self._links.drained)
        lit = (link for link in links if link.id not in self._links.down)
        return self._map.opening(link.id for link in lit if link.a not in offline and link.b not in offline)

    def blame_drains(self, demand: Demand, blocked: Decision, search: Callable[[], Decision] | None = None) -> Decision:
        """If a drain is what blocks a demand, say so. `search` is how it was routed, if not by the algorithm."""
        if not self._links.drained:
            return blocked
        with self.using_drained_links():
            found = search() if search else self.router.cheapest(demand)
        needed = self._links.drained.intersection(link for path in found[:2] if path for link in path.links)
        if found.reason in FOR_WANT_OF_CHANNELS and blocked.reason not in FOR_WANT_OF_CHANNELS:
            needed = self._links.drained
        if not needed:
            return found if found.reason and found.reason not in FOR_WANT_OF_CHANNELS else blocked
        names = sorted(needed)
        more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
        description = f"{', '.join(names[:5])}{more} {'is' if len(names) == 1 else 'are'} drained"
        return Decision(reason=BlockReason.LINK_DRAINED, proven=blocked.proven, description=description)

"""Searches for new lightpaths for an existing connection. A search finds what admission would, and changes nothing.

Each search starts from a `Change`, which has the connection, its demand and the layout to build on. It yields plans,
best first: those on free channels, and then those that move other connections' idle backups.
"""

import contextlib
from collections.abc import Callable, Iterator

from twinpath.sdk.model import BlockReason, Demand, Lightpath
from twinpath_controller.control.connections.record import Change, ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.layout import Layout
from twinpath_controller.control.plans.executor import Plan
from twinpath_controller.routing.router import Decision, Router

FOR_WANT_OF_CHANNELS = (BlockReason.NO_CONTINUOUS_WAVELENGTH, BlockReason.SEARCH_FAILED)


class Searches:
    def __init__(self, router: Router, states: ConnectionStates) -> None:
        self.router, self.states, self._links, self._map = router, states, states.links, router.map
        self._reservations, self._nodes = states.connections.reservations, states.connections.nodes

    def plan(self, change: Change, decision: Decision) -> Plan:
        """Add the backups that a decision moves. Call this straight after the search: trying a plan renumbers slots."""
        return Plan([change, *self.moved_backups(decision, change.record)])

    def moved_backups(self, decision: Decision, owner: ConnectionRecord) -> list[Change]:
        return [self._reservations.by_slot[slot].move_backup(backup, owner.id) for slot, backup in decision.moved]

    def free_backups(self, start: Change, wanted: Demand | None = None) -> Iterator[Plan]:
        """Yield plans with a backup that displaces no other. `wanted` has stricter constraints for that backup."""
        return self._backups(start, lambda demand, path: Decision(path, self.router.backup_for(wanted or demand, path)))

    def displacing_backups(self, start: Change) -> Iterator[Plan]:
        return self._backups(start, self.router.displacing_backup_for)

    def _backups(self, start: Change, search: Callable[[Demand, Lightpath], Decision | None]) -> Iterator[Plan]:
        """Protection matters more than reversion, so home's channels are given up if that makes room."""
        layout = start.layout
        for reserved in dict.fromkeys((layout.home_reserved, False)):
            with self._reservations.only(start.record, Layout(home=layout.home, home_reserved=reserved)):
                found = layout.active and search(start.demand, layout.active)
            if found and found.backup:
                protected = layout.without_backup()._replace(backup=found.backup, home_reserved=reserved)
                yield self.plan(start._replace(layout=protected), found)

    def moves(self, start: Change, demand: Demand, thorough: bool = True) -> Iterator[Plan]:
        """Yield plans that begin a move to the lightpaths that a new request for `demand` would get."""
        layout = start.layout
        for search in (self.router.cheapest, self.router.as_admission)[: 1 + thorough]:
            for reserved in dict.fromkeys((layout.home_reserved, False)):
                kept = Layout(layout.active, home=layout.home, home_reserved=reserved)
                with self._reservations.only(start.record, kept):
                    found = search(demand)
                if found.working:
                    moving = layout._replace(home_reserved=reserved).moving_to(found.working, found.backup)
                    yield (plan := self.plan(start._replace(layout=moving), found))
                    yield plan.with_layout(moving.without_backup())
                elif found.reason not in FOR_WANT_OF_CHANNELS:
                    return

    def lacks_routes(self, demand: Demand) -> bool:
        """Return whether the demand would be blocked even if every channel were free, and nothing were drained."""
        with self.using_drained_links():
            return self.router.explain(demand, BlockReason.SEARCH_FAILED, proven=False).proven

    def using_drained_links(self) -> contextlib.AbstractContextManager[None]:
        offline, links = self._nodes.offline, map(self._map.topology.link, self._links.drained)
        lit = (link for link in links if link.id not in self._links.down)
        return self._map.opening(link.id for link in lit if link.a not in offline and link.b not in offline)

    def blame_drains(self, demand: Demand, blocked: Decision, search: Callable[[], Decision] | None = None) -> Decision:
        """If a drain is what blocks a demand, return a decision that says so. `search` repeats an explicit route."""
        if not self._links.drained:
            return blocked
        with self.using_drained_links():
            found = search() if search else self.router.cheapest(demand)
        needed = self._links.drained & {link for path in found[:2] if path for link in path.links}
        if found.reason in FOR_WANT_OF_CHANNELS and blocked.reason not in FOR_WANT_OF_CHANNELS:
            needed = set(self._links.drained)
        if not needed:
            return found if found.reason and found.reason not in FOR_WANT_OF_CHANNELS else blocked
        names = sorted(needed)
        more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
        description = f"{', '.join(names[:5])}{more} {'is' if len(names) == 1 else 'are'} drained"
        return Decision(reason=BlockReason.LINK_DRAINED, proven=blocked.proven, description=description)

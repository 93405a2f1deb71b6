"""The commits that a controller has seen. The controller may not use a store that lacks any of them."""

from twinpath.sdk.errors import UnavailableError
from twinpath.v1.agent_pb2 import Report
from twinpath_controller.control.stored import Lineage, Position
from twinpath_controller.store import Store

BEHIND = "is behind what this controller or the agents have seen"


class BehindError(UnavailableError):
    def __init__(self, location: str, found: Position) -> None:
        state = "has gone back to an earlier state" if found.epoch else "is empty"
        super().__init__(
            f"the store {location} {state}, and {BEHIND} (or a controller has since led from another store); "
            "give this controller the newer store, or start a controller afresh to go back to this one, which takes "
            "down what it lacks"
        )


class Seen:
    def __init__(self) -> None:
        self._commits: dict[int, int] = {}
        """The last commit of each epoch that this controller has made, has read in the store, or has heard in a
        beat."""
        self._by_node: dict[str, tuple[int, int, Position]] = {}
        """The boot, the number and the commit of each agent's latest report. The next report replaces a garbled one."""

    def add(self, position: Position) -> None:
        if position.epoch and position.commit > self._commits.get(position.epoch, -1):
            self._commits[position.epoch] = position.commit

    def add_report(self, node: str, report: Report, position: Position) -> None:
        """Note the commit in a report.

        An agent that has restarted reports no commit, and its earlier one still counts.
        """
        boot, number, _ = self._by_node.get(node, (0, 0, None))
        if position.epoch and (report.boot != boot or report.number > number):
            self._by_node[node] = report.boot, report.number, position

    def keep_only(self, position: Position) -> None:
        self._commits, self._by_node = {}, {}
        self.add(position)

    def _positions(self) -> set[Position]:
        return {*map(Position._make, self._commits.items()), *(each[2] for each in self._by_node.values())}

    def is_within(self, lineage: Lineage) -> bool:
        return all(map(lineage.holds, self._positions()))

    def check(self, location: str, lineage: Lineage) -> None:
        """Raise `BehindError` unless a store holds every commit seen. No controller may be writing to that store."""
        _check(location, lineage, self._positions())

    async def check_store(self, store: Store) -> Position:
        """Return the store's last commit, which now counts as seen. Raises `BehindError`, or the store's error."""
        # Compare with what was seen before the read. A commit heard of during the read may be newer than its result.
        before = self._positions()
        _check(store.location, lineage := await store.lineage(), before)
        self._commits = {epoch: commit for epoch, commit in self._commits.items() if epoch >= lineage.ends[0].epoch}
        self.add(lineage.position)
        return lineage.position


def _check(location: str, lineage: Lineage, seen: set[Position]) -> None:
    if not all(map(lineage.holds, seen)):
        raise BehindError(location, lineage.position)

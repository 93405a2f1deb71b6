"""Running counts of the connections, so that a reader need not go through them all."""

from collections import Counter

from twinpath.sdk.model import Protection, State
from twinpath_controller.control.connections.record import ConnectionRecord


class Tally:
    def __init__(self) -> None:
        self.connections: Counter[tuple[Protection | None, State]] = Counter()
        self.displaced = self.shared_backup_hops = 0

    def update(self, record: ConnectionRecord) -> None:
        """Count a connection as it is now, in place of how it was last counted."""
        layout, demand, now = record.layout, record.demand, None
        if not (record.released or record.setting_up):
            hops = len(layout.standby.links) if layout.standby and not layout.standby_is_wired(demand) else 0
            now = demand.protection, record.state, bool(layout.home or layout.move_path), hops
        for counted, sign in ((record.counted, -1), (now, 1)):
            if counted:
                self.connections[counted[:2]] += sign
                self.displaced += sign * counted[2]
                self.shared_backup_hops += sign * counted[3]
        record.counted = now

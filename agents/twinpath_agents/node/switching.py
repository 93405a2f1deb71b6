"""1+1 protection switching at an end node: decides which input each selector should have.

The rule: never stay on a dark member of a protection group, or obey a command to move to one, while another is lit.
Traffic is never moved back without a command.
"""

from twinpath_agents.node.device import CrossConnect
from twinpath_agents.node.table import Table

WAIT_TICKS = 2
"""How many ticks a set-up or a commanded move waits for the first light on a new lightpath, while another is lit."""


class ProtectionSwitch:
    def __init__(self) -> None:
        self.commanded: dict[int, CrossConnect] = {}
        self.chosen: dict[int, CrossConnect] = {}
        self.groups: dict[int, list[CrossConnect]] = {}
        """For each protected connection, the inputs that may be chosen without a command, best first."""
        self.lit: dict[CrossConnect, bool] = {}
        """Whether each input has light. An input is added when it first gets light."""
        self.changed: set[int] = set()
        """The connections whose choice the device has yet to be given."""
        self.differing: set[int] = set()
        """The connections whose choice is not the commanded one."""
        self.waiting: dict[int, int] = {}
        self._setting_up: dict[int, int] = {}
        """This and `waiting` hold the ticks that are left for a set-up, and for a move."""

    def command(self, join: CrossConnect) -> None:
        number, current = join.connection, self.chosen.get(join.connection)
        self.commanded[number] = join
        self.waiting.pop(number, None)
        if current is None:
            # The backup's light may arrive before the working lightpath's, and that is no failure.
            self._setting_up[number] = WAIT_TICKS
        if number in self.groups and current not in (None, join) and self.lit.get(current) and not self.lit.get(join):
            if join not in self.lit:
                self.waiting[number] = WAIT_TICKS
        else:
            self._choose(join)
        self.review(number)

    def replace(self, table: Table, groups: dict[int, list[CrossConnect]]) -> None:
        """Take the selectors of a whole table. One that is as it was commanded before does not undo a switchover."""
        before, self.commanded, self.groups = self.commanded, {}, groups
        self.chosen = {number: join for number, join in self.chosen.items() if join in table}
        for join in filter(None, table.selectors.values()):
            number = join.connection
            if number in groups and number in self.chosen and before.get(number, join) == join:
                self.commanded[number] = join
                self.review(number)
            else:
                self.command(join)
        for number in {*before, *self.chosen, *self.changed}.difference(self.commanded):
            self.forget(number)

    def disconnect(self, join: CrossConnect) -> None:
        number = join.connection
        if group := self.groups.get(number):
            self.groups[number] = [each for each in group if each != join]
        if self.commanded.get(number) == join:
            del self.commanded[number]
        if self.chosen.get(number) == join:
            del self.chosen[number]
        if number in self.commanded or number in self.chosen:
            self.review(number)
        else:
            self.forget(number, keep_group=bool(self.groups.get(number)))

    def forget(self, number: int, keep_group: bool = False) -> None:
        self.commanded.pop(number, None)
        self.chosen.pop(number, None)
        self.waiting.pop(number, None)
        self.changed.discard(number)
        self.differing.discard(number)
        self._setting_up.pop(number, None)
        if not keep_group:
            self.groups.pop(number, None)

    def note_light(self, receivers: list[tuple[CrossConnect, bool]]) -> None:
        for join, lit in receivers:
            if lit or join in self.lit:
                self.lit[join] = lit
        for number in {join.connection for join, _ in receivers}:
            self.review(number)

    def tick(self) -> bool:
        """Count down the waits for light. Return whether there may have been any."""
        if not (self.waiting or self.groups):
            return False
        self.waiting = {number: ticks - 1 for number, ticks in self.waiting.items() if ticks > 1}
        for number in sorted(self._setting_up.keys() & self.groups.keys()):
            self._setting_up[number] -= any(map(self.lit.get, self.groups[number]))
            if not self._setting_up[number]:
                del self._setting_up[number]
                self.review(number)
        return True

    def review(self, number: int) -> None:
        if not (commanded := self.commanded.get(number)):
            return
        current = self.chosen.get(number)
        if current is None or (number in self.waiting and self.lit.get(commanded)):
            self.waiting.pop(number, None)
            self._choose(current := commanded)
        if current in self.lit:
            self._setting_up.pop(number, None)
        if number in self.groups and not self.lit.get(current) and number not in self._setting_up:
            self._choose(next(filter(self.lit.get, (commanded, *self.groups[number])), current))
        (self.differing.discard if self.chosen[number] == commanded else self.differing.add)(number)

    def _choose(self, join: CrossConnect) -> None:
        if self.chosen.get(join.connection) != join:
            self.chosen[join.connection] = join
            self.changed.add(join.connection)

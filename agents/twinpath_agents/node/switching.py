"""1+1 protection switching at an end node: decides which input each selector should have.

The controller commands one input for each connection, and lists the other inputs that the node may choose. That list is
the connection's protection group. The node follows two rules. It leaves a dark input if another input of the group is
lit. And it does not obey a command to move to a dark input while the present one is lit. It never moves traffic back
without a command. An input counts as dark only once it has been so for the hold-off time. An input that the device has
refused is not chosen again.
"""

from twinpath_agents.node.device import CrossConnect
from twinpath_agents.node.table import Table

WAIT_TICKS = 2
"""How many ticks a set-up or a commanded move waits for the first light on its lightpath, while another is lit."""


class ProtectionSwitch:
    def __init__(self) -> None:
        self.commanded: dict[int, CrossConnect] = {}
        self.chosen: dict[int, CrossConnect] = {}
        self.groups: dict[int, list[CrossConnect]] = {}
        """For each protected connection, the inputs that may be chosen without a command, best first."""
        self.lit: dict[CrossConnect, bool] = {}
        """Whether each input has light. An input is added when it first gets light."""
        self.hold_off, self.light_count = 0.0, 0
        self.holding_off: dict[CrossConnect, int] = {}
        """The inputs that have just lost their light and still count as lit, each with that report's `light_count`."""
        self.changed: set[int] = set()
        """The connections whose chosen input has yet to be given to the device."""
        self.differing: set[int] = set()
        """The connections whose chosen input is not the commanded input."""
        self.refused: dict[CrossConnect, str] = {}
        """The commanded cross-connects that the device has refused to make or to select, each with the reason."""
        self.retried: dict[CrossConnect, str] = {}
        """Refusals that are being tried again. They are still reported, in case their first report was lost."""
        self.waiting: dict[int, int] = {}
        self._setting_up: dict[int, int] = {}
        """The ticks that each set-up may still wait for its light. `waiting` holds the same for each commanded move."""

    def command(self, cross_connect: CrossConnect) -> None:
        number, current = cross_connect.connection, self.chosen.get(cross_connect.connection)
        self.commanded[number] = cross_connect
        self.waiting.pop(number, None)
        if current is None:
            # The backup's light may arrive before the working lightpath's, and that is no failure.
            self._setting_up[number] = WAIT_TICKS
        would_go_dark = current and self.lit.get(current) and not self._has_light(cross_connect)
        if number in self.groups and would_go_dark:
            if cross_connect not in self.lit:
                self.waiting[number] = WAIT_TICKS
        else:
            self._choose(cross_connect)
        self.review(number)

    def replace(self, table: Table, groups: dict[int, list[CrossConnect]]) -> None:
        """Take the selectors of a whole table. An unchanged selector command does not undo a switchover."""
        self.retried |= self.refused
        before, self.commanded, self.groups, self.refused = self.commanded, {}, groups, {}
        self.chosen = {number: each for number, each in self.chosen.items() if each in table}
        for cross_connect in filter(None, table.selectors.values()):
            number = cross_connect.connection
            if number in groups and number in self.chosen and before.get(number, cross_connect) == cross_connect:
                self.commanded[number] = cross_connect
                self.review(number)
            else:
                self.command(cross_connect)
        for number in {*before, *self.chosen, *self.changed}.difference(self.commanded):
            self.forget(number)

    def disconnect(self, cross_connect: CrossConnect) -> None:
        number = cross_connect.connection
        if group := self.groups.get(number):
            self.groups[number] = [each for each in group if each != cross_connect]
        if self.commanded.get(number) == cross_connect:
            del self.commanded[number]
        if self.chosen.get(number) == cross_connect:
            del self.chosen[number]
        if number in self.commanded or number in self.chosen:
            self.review(number)
        else:
            self.forget(number, keep_group=bool(self.groups.get(number)))

    def refuse(self, cross_connect: CrossConnect, cause: str, selected: CrossConnect | None) -> None:
        """Note a refusal. `selected` is the input that the connection's selector has stayed on."""
        self.refused[cross_connect], number = cause, cross_connect.connection
        if self.commanded.get(number) == cross_connect:
            self.waiting.pop(number, None)
        if self.chosen.get(number) == cross_connect:
            self.changed.discard(number)
            del self.chosen[number]
            self.chosen.update({number: selected} if selected else {})
        self.review(number)

    def forget_refusals(self) -> None:
        """Have the refused inputs tried again."""
        refused, self.refused = self.refused, {}
        self.retried |= refused
        for cross_connect in refused:
            if self.commanded.get(cross_connect.connection) == cross_connect:
                self.command(cross_connect)
            self.review(cross_connect.connection)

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
        self.light_count += 1
        for cross_connect, lit in receivers:
            if lit:
                self.lit[cross_connect] = True
                self.holding_off.pop(cross_connect, None)
            elif self.hold_off and self.lit.get(cross_connect):
                self.holding_off.setdefault(cross_connect, self.light_count)
            elif cross_connect in self.lit:
                self.lit[cross_connect] = False
        for number in {each.connection for each, _ in receivers}:
            self.review(number)

    def end_hold_off(self, light_count: int) -> None:
        """Act on the losses of light that came with this report, and have lasted."""
        for cross_connect in (dark := [each for each, count in self.holding_off.items() if count == light_count]):
            del self.holding_off[cross_connect]
            self.lit.update({cross_connect: False} if cross_connect in self.lit else {})
        for number in {each.connection for each in dark}:
            self.review(number)

    def tick(self) -> bool:
        """Count down the waits for light. Return False if there was certainly nothing to do."""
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
            usable = (each for each in (commanded, *self.groups[number]) if each not in self.refused)
            self._choose(next((each for each in usable if self._has_light(each)), current))
        (self.differing.discard if self.chosen.get(number) == commanded else self.differing.add)(number)

    def _has_light(self, cross_connect: CrossConnect) -> bool:
        return bool(self.lit.get(cross_connect)) and cross_connect not in self.holding_off

    def _choose(self, cross_connect: CrossConnect) -> None:
        if self.chosen.get(cross_connect.connection) != cross_connect and cross_connect not in self.refused:
            self.chosen[cross_connect.connection] = cross_connect
            self.changed.add(cross_connect.connection)

"""The state of each link: loss of light, flap damping, and drains."""

from collections.abc import Collection, Iterable, Mapping
from typing import Self, TypeVar

from twinpath.sdk.model import Lightpath
from twinpath_controller.control.layout import Channel
from twinpath_controller.control.stored import StoredLink

T = TypeVar("T")
ITSELF = ""
FLAP_WINDOW = 5.0
"""A link that fails again within this many seconds is flapping."""
FIRST_HOLD_DOWN, LONGEST_HOLD_DOWN = 0.25, 2.0


class Links:
    def __init__(self, stored: Iterable[StoredLink], absent: Collection[str], now: float) -> None:
        self.dark_at = {each.link: set(each.dark_at) for each in stored if each.dark_at}
        """For each link without light, the ends that report it dark."""
        self.drained_by = {
            each.link: set(each.drained_by) for each in stored if each.drained and each.link not in absent
        }
        """For each drained link, the drained nodes that cover it, and `ITSELF`. It is empty if that was not stored."""
        self.drained = self.drained_by.keys()
        self._absent = [each for each in stored if each.link in absent]
        """Drained links that are not in the topology, and may come back."""
        self.down = set(self.dark_at)
        """The links that are dark, or are damped: kept out of service after a repair because they flap."""
        self.foreign: dict[Channel, set[str]] = {}
        """The channels that someone else uses, each with the ends that report it."""
        self.damped_until: dict[str, float] = {}
        self.holding_off: dict[str, dict[str, float]] = {}
        """The links that have lost their light within the hold-off time, with when each end's report is acted on."""
        self.unsaved = self.may_wait = False
        """`may_wait` means that the only unsaved change is the second end's report of a link that is already dark."""
        self._started = now
        self._lit_at: dict[str, float] = {}
        self._failures: dict[str, tuple[int, float]] = {}

    def inherit(self, old: Self, new_ids: Mapping[str, str]) -> None:
        """Take over the timers of the links that a reload has kept."""

        def renamed(by_link: dict[str, T]) -> dict[str, T]:
            return {new_ids[link]: value for link, value in by_link.items() if link in new_ids}

        self._started, self._lit_at, self._failures = old._started, renamed(old._lit_at), renamed(old._failures)
        self.damped_until, self.holding_off = renamed(old.damped_until), renamed(old.holding_off)
        self.down.update(self.damped_until)

    def note_change(self, *, may_wait: bool = False) -> None:
        self.may_wait = may_wait and (self.may_wait or not self.unsaved)
        self.unsaved = True

    def lose_light(self, link: str, node: str, now: float) -> bool:
        """Note that one end reports a link dark. Return whether the link was in service until now."""
        self.note_change(may_wait=link in self.dark_at)
        if link not in self.dark_at:
            count, last = self._failures.get(link, (0, now))
            self._failures[link] = (count + 1 if now - last < FLAP_WINDOW else 1), now
        self.dark_at.setdefault(link, set()).add(node)
        self.damped_until.pop(link, None)
        was_up = link not in self.down
        self.down.add(link)
        return was_up

    def see_light(self, link: str, node: str, now: float) -> None:
        """Once both ends see light, the link returns to service: at once, or after a pause if it is flapping."""
        self.dark_at[link].remove(node)
        self.note_change()
        if not self.dark_at[link]:
            del self.dark_at[link]
            self._lit_at[link] = now
            repeats = min(self._failures.get(link, (1, now))[0] - 2, 16)
            pause = min(FIRST_HOLD_DOWN * 2**repeats, LONGEST_HOLD_DOWN) if repeats >= 0 else 0
            self.damped_until[link] = now + pause

    def return_to_service(self, now: float) -> list[str]:
        back = [link for link, until in self.damped_until.items() if until <= now]
        for link in back:
            del self.damped_until[link]
            self.down.remove(link)
        return back

    def set_drained(self, link: str, by: str, drained: bool) -> bool:
        """Begin or end one drain of a link. Ending its own ends them all. Return whether that closes or opens it."""
        before = self.drained_by.get(link)
        if drained:
            after = {by} if before is None else {by, *(before or {ITSELF})}
        else:
            after = set() if by == ITSELF else (before or set()) - {by}
        if (after or None) != before:
            self.note_change()
        self.drained_by.pop(link, None)
        self.drained_by.update({link: after} if after else {})
        return bool(after) != (before is not None)

    def first_down(self, path: Lightpath) -> str | None:
        return None if self.down.isdisjoint(path.links) else next(filter(self.down.__contains__, path.links))

    def is_dark(self, path: Lightpath) -> bool:
        return not self.dark_at.keys().isdisjoint(path.links)

    def first_foreign(self, path: Lightpath) -> str | None:
        """Return the first link on which a lightpath's wavelength is foreign."""
        return next((link for link in path.links if (link, path.wavelength) in self.foreign), None)

    def is_drained(self, path: Lightpath | None) -> bool:
        return bool(path and self.drained and not self.drained.isdisjoint(path.links))

    def whole_since(self, path: Lightpath) -> float:
        return max(self._lit_at.get(link, self._started) for link in path.links)

    def stored(self) -> list[StoredLink]:
        return self._absent + [
            StoredLink(link, _sorted(self.dark_at, link), link in self.drained, _sorted(self.drained_by, link))
            for link in sorted(self.drained | self.dark_at.keys())
        ]


def _sorted(by_link: dict[str, set[str]], link: str) -> tuple[str, ...]:
    return tuple(sorted(by_link.get(link, ())))

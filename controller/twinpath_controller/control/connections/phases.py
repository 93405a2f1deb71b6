"""The phases of a connection, and the transitions that are allowed between them.

A phase says what the controller is doing with a connection. It is not the `State` that users see, which says what the
nodes have confirmed: a steady connection is down from the moment that its fibre is cut. `ConnectionTable` checks each
change of phase against `TRANSITIONS`. docs/architecture.md draws the table.
"""

from enum import Enum, auto

from twinpath.sdk.model import EventKind
from twinpath_controller.control.layout import Layout, Stage


class Phase(Enum):
    SETTING_UP = auto()
    """The connection has been commanded, and its request has not been answered. Users cannot see it yet."""
    STEADY = auto()
    """The traffic stays on its lightpath. The backup may still change."""
    MAKING = auto()
    """A move is in `Stage.MAKE`."""
    SWITCHING = auto()
    """A move is in `Stage.SWITCH`."""
    RECOVERING = auto()
    """The connection's lightpath has failed, and it is not yet confirmed to be lit again. If its ends switch by
    themselves and nothing else is free, it keeps both dark lightpaths and waits in this phase for a repair."""
    UNROUTED = auto()
    """The connection has no lightpath, and waits for a repair or a release."""
    RELEASED = auto()


SETTING_UP, STEADY, MAKING, SWITCHING, RECOVERING, UNROUTED, RELEASED = Phase

TRANSITIONS = {
    (SETTING_UP, STEADY): "every node has acknowledged",
    (STEADY, MAKING): "a move begins, as for a reversion, a drain or an update",
    (STEADY, RECOVERING): "the lightpath fails",
    (STEADY, UNROUTED): "the lightpath fails, and no other is free",
    (MAKING, SWITCHING): "the new lightpath is confirmed and lit",
    (MAKING, STEADY): "the new lightpath fails, so the move is cancelled",
    (MAKING, RECOVERING): "the old lightpath fails",
    (MAKING, UNROUTED): "the old lightpath fails, and no other is usable",
    (SWITCHING, STEADY): "both ends have left the old lightpath",
    (SWITCHING, RECOVERING): "the new lightpath fails",
    (SWITCHING, UNROUTED): "the new lightpath fails, and no other is usable",
    (RECOVERING, STEADY): "lit again",
    (RECOVERING, SWITCHING): "lit again, with a lightpath of the interrupted move left to take down",
    (RECOVERING, MAKING): "an update moves the traffic",
    (RECOVERING, UNROUTED): "this lightpath fails too, and no other is free",
    (UNROUTED, RECOVERING): "a lightpath is found",
}
"""Each allowed change of phase, with its cause. A connection in any phase may also be released."""


def phase_of(layout: Layout, announcement: EventKind | None) -> Phase:
    """Return the phase of a connection that has been set up and has not been released."""
    if not layout.active:
        return UNROUTED
    if layout.move and layout.move.stage is Stage.MAKE:
        return MAKING
    if announcement in (EventKind.CONNECTION_SWITCHED, EventKind.CONNECTION_RESTORED):
        return RECOVERING
    return SWITCHING if layout.move else STEADY


def check_transition(before: Phase, after: Phase, moves_traffic: bool) -> None:
    """Raise `AssertionError` for a change that is not allowed. The store and the nodes then never hear of it."""
    if before is not after and (before, after) not in TRANSITIONS:
        raise AssertionError(f"a connection cannot go from {before.name} to {after.name}")
    if moves_traffic and after in (STEADY, MAKING):
        raise AssertionError(f"the traffic cannot change its lightpath on the way from {before.name} to {after.name}")

"""The lightpaths of a connection, and what each is for."""

from enum import Enum, auto
from typing import NamedTuple

from twinpath.sdk.model import Demand, Lightpath, Protection

DEDICATED = Protection.DEDICATED
Channel = tuple[str, int]
"""A link and a wavelength."""


def channels_of(*paths: Lightpath | None) -> set[Channel]:
    return {(link, path.wavelength) for path in paths if path for link in path.links}


class Stage(Enum):
    MAKE = auto()
    """The new lightpath is being cross-connected. The traffic is still on the old one."""
    SWITCH = auto()
    """The selectors have been told to move. The old lightpath is kept until both ends have confirmed that."""


class Move(NamedTuple):
    """A make-before-break move of a connection's traffic. Both lightpaths are cross-connected while it lasts."""

    old: Lightpath
    new: Lightpath
    stage: Stage
    roles_swapped: bool = False
    """The value that `Layout.roles_swapped` gets when the traffic has moved."""
    backup: Lightpath | None = None
    """Reserved to protect the new lightpath. It is not cross-connected yet, and it is not stored."""
    gives_up_old: bool = False
    """The old lightpath is taken down at the end, even if it could serve as the backup. This is not stored either."""


class Layout(NamedTuple):
    """The lightpaths of a connection. A layout never changes: the connection is given another."""

    active: Lightpath | None = None
    """The lightpath that carries the traffic. The selectors at the two ends point at it."""
    backup: Lightpath | None = None
    """Reserved to protect the active lightpath, and disjoint from it."""
    roles_swapped: bool = False
    """The traffic has switched over, so users see `active` as the backup and `backup` as the working lightpath."""
    home: Lightpath | None = None
    """The lightpath that carried the traffic before a failure, and that the traffic will revert to."""
    home_reserved: bool = False
    previous_backup: Lightpath | None = None
    """A backup that the connection has lost. It is not reserved, but recovery tries it first."""
    move: Move | None = None

    @property
    def spare(self) -> Lightpath | None:
        """The lightpath of a move that is not the active one."""
        return self.move and (self.move.new if self.move.stage is Stage.MAKE else self.move.old)

    @property
    def is_switching(self) -> bool:
        return self.move is not None and self.move.stage is Stage.SWITCH

    @property
    def may_be_rerouted(self) -> bool:
        """Traffic is not rerouted for another connection while it moves, nor from where an operator has switched it."""
        return not self.move and bool(self.home or not self.roles_swapped)

    @property
    def home_is_backup(self) -> bool:
        """Whether home serves as the backup. Its channels are then neither shared nor moved."""
        return self.home_reserved and self.backup is not None and self.backup == self.home

    def backup_is_cross_connected(self, demand: Demand) -> bool:
        """A shared backup is only reserved, and is cross-connected when it is needed."""
        return demand.protection is DEDICATED or (self.home_reserved and self.home_is_backup)

    def moving_to(self, new: Lightpath, backup: Lightpath | None = None, roles_swapped: bool = False) -> "Layout":
        return self._replace(move=self.active and Move(self.active, new, Stage.MAKE, roles_swapped, backup))

    def moving_to_pair(self, new: Lightpath, backup: Lightpath | None) -> list["Layout"]:
        """Return the layouts that begin a move to exactly these lightpaths, the best protected first.

        The new backup may protect the old lightpath too. Or else the old backup may stay until the traffic has moved.
        """
        assert self.active
        move = Move(self.active, new, Stage.MAKE, False, backup, gives_up_old=True)
        at_once = [self._replace(backup=backup, move=move._replace(backup=None))] if backup else []
        return [*at_once, self._replace(move=move), self.without_backup()._replace(move=move)]

    def leaving(self, old: Lightpath | None, gives_up_old: bool = False) -> "Layout":
        """Return this layout, with `old` kept cross-connected until both ends are on the active lightpath."""
        return self._replace(
            move=old and self.active and Move(old, self.active, Stage.SWITCH, gives_up_old=gives_up_old)
        )

    def without_backup(self) -> "Layout":
        active, backup, swapped, home, reserved, previous, move = self  # `_replace` is too slow for a large cut.
        return Layout(active, None, swapped, home, reserved, backup or previous, move)

    def without_home(self) -> "Layout":
        """If home was the backup of a shared connection, it stays as an ordinary shared backup."""
        return self._replace(home=None, home_reserved=False)

    def cross_connected(self, demand: Demand) -> list[Lightpath]:
        paths = [self.active] if self.active else []
        if self.backup and self.backup_is_cross_connected(demand):
            paths.append(self.backup)
        return [*paths, spare] if self.move and (spare := self.spare) else paths

    def alternatives(self, demand: Demand) -> list[Lightpath]:
        """Return the cross-connected lightpaths that the traffic can switch to, in the order that they are tried."""
        paths = self.cross_connected(demand)[1 if self.active else 0 :]
        return paths[::-1] if self.is_switching else paths

    def kept_for_traffic(self) -> list[Lightpath]:
        """Return the lightpaths that are reserved for traffic besides the active one: home, and a move's spare."""
        spare = self.spare
        paths = [self.home] if self.home and self.home_reserved and self.home not in (self.backup, spare) else []
        return [*paths, spare] if spare else paths

    def channels(self) -> set[Channel]:
        """Return every channel that is reserved for the connection."""
        return channels_of(self.active, self.backup, self.move and self.move.backup, *self.kept_for_traffic())

"""Which lightpaths a connection has, and what each is for."""

from typing import NamedTuple

from twinpath.sdk.model import Demand, Lightpath, Protection

DEDICATED = Protection.DEDICATED
Channel = tuple[str, int]
"""A link and a wavelength."""


class Layout(NamedTuple):
    """The lightpaths of a connection. Every change to a connection replaces one layout with another."""

    active: Lightpath | None = None
    """The lightpath that carries the traffic: the selectors at the two ends point at it."""
    standby: Lightpath | None = None
    """Reserved to protect the active lightpath, and disjoint from it."""
    on_backup: bool = False
    """Users know the active lightpath as the backup, and the standby as the working one."""
    home: Lightpath | None = None
    """The lightpath that carried the traffic before a failure, and that it will revert to."""
    home_reserved: bool = False
    move_path: Lightpath | None = None
    """The make-before-break path: cross-connected beside the active one while traffic moves."""
    moved: bool = False
    """The selectors have been told to move, so `move_path` is now the old lightpath and not the new one."""
    previous_standby: Lightpath | None = None
    """A standby that it has lost. It is not reserved, but it is tried first."""
    move_to_backup: bool = False
    """What `on_backup` is to be, once the traffic has moved."""
    move_standby: Lightpath | None = None
    """Reserved to protect `move_path` once the traffic is on it. It is not cross-connected yet, and not stored."""

    def standby_is_wired(self, demand: Demand) -> bool:
        """Whether the standby is cross-connected. A shared backup is only reserved."""
        return demand.protection is DEDICATED or (self.home_reserved and self.home_stands_by)

    @property
    def home_stands_by(self) -> bool:
        """Whether home is the standby. It is then neither shared nor moved."""
        return self.home_reserved and self.standby is not None and self.standby == self.home

    def without_standby(self) -> "Layout":
        active, standby, on_backup, home, reserved, path, moved, previous, to_backup, move_standby = self
        return Layout(
            active, None, on_backup, home, reserved, path, moved, standby or previous, to_backup, move_standby
        )

    def without_move(self) -> "Layout":
        return self._replace(move_path=None, moved=False, move_to_backup=False, move_standby=None)

    def without_home(self) -> "Layout":
        """If home is the standby of a shared connection, that stays as an ordinary shared backup."""
        return self._replace(home=None, home_reserved=False)

    def wired(self, demand: Demand) -> list[Lightpath]:
        """The lightpaths that are cross-connected."""
        paths = [self.active] if self.active else []
        if self.standby and self.standby_is_wired(demand):
            paths.append(self.standby)
        if self.move_path:
            paths.append(self.move_path)
        return paths

    def alternatives(self, demand: Demand) -> list[Lightpath]:
        """The cross-connected lightpaths that traffic can switch to, in the order that they are tried."""
        paths = self.wired(demand)[1 if self.active else 0 :]
        return paths[::-1] if self.moved else paths

    def channels(self) -> set[Channel]:
        """Every channel that is reserved for the connection."""
        paths = filter(None, (self.active, self.standby, self.move_standby, *self.aside()))
        return {(link, path.wavelength) for path in paths for link in path.links}

    def aside(self) -> list[Lightpath]:
        """The lightpaths that are reserved for traffic, besides the active one."""
        apart = self.home_reserved and self.home not in (self.standby, self.move_path)
        paths = [self.home] if self.home and apart else []
        return [*paths, self.move_path] if self.move_path else paths

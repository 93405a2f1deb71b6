"""Follows the light through the agents' own tables, and compares what it finds with what was promised.

Each agent's audit request is sent in order with its commands, so every table is read at the same point as
the controller's own records, however much is being set up meanwhile.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from twinpath.sdk.model import Demand, Lightpath
from twinpath.v1.agent_pb2 import Report
from twinpath_common.changes import ADD_DROP, SELECT, unpack
from twinpath_common.topology.model import Topology
from twinpath_controller.control.layout import Layout


class Claim(NamedTuple):
    """What the controller says a connection has."""

    id: str
    number: int
    demand: Demand
    layout: Layout


class Fault(NamedTuple):
    kind: str
    description: str
    node: str = ""
    connection_id: str = ""


class Findings(NamedTuple):
    faults: list[Fault]
    connections: int
    cross_connects: int
    channels_in_use: int
    lit: dict[int, str]
    """The numbers and ids of the connections whose light arrives, according to the tables."""


@dataclass(eq=False)
class Audit:
    number: int = 0
    claims: Iterable[Claim] = ()
    dark_links: frozenset[str] = frozenset()
    held: NDArray[np.bool_] | None = None
    """Links × wavelengths: the channels that the wavelength map has reserved."""
    awaited: set[str] = field(default_factory=set)
    tables: dict[str, Report] = field(default_factory=dict)

    @property
    def is_complete(self) -> bool:
        return self.number != 0 and not self.awaited

    @property
    def is_conclusive(self) -> bool:
        """False if an answer went missing, or a link failed or a node switched while it ran.

        Then run the audit again.
        """
        dark = {link for report in self.tables.values() for link in report.dark_links}
        switched = any(report.switched.actions for report in self.tables.values())
        return self.is_complete and dark <= self.dark_links and not switched

    def check(self, topology: Topology) -> Iterator[Findings | None]:
        """Yield None after each small step, and then the findings. The network may go on changing meanwhile."""
        inspection, faults = _Inspection(topology, self), []
        for fault in inspection.faults():
            faults += [fault] if fault else []
            yield None
        cross_connects = 0
        while inspection.tables:  # Freeing all the tables in one step would take too long.
            cross_connects += inspection.tables.popitem()[1].count
            yield None
        yield Findings(faults, inspection.count, cross_connects, int(inspection.held.sum()), inspection.lit)


class _Table:
    def __init__(self, report: Report) -> None:
        self.outputs: dict[tuple[int, int], tuple[int, int]] = {}
        self.selectors: dict[int, tuple[int, int]] = {}
        self.count = 0
        for action, number, wavelength, port, other in unpack(report.table):
            if action == SELECT:
                self.selectors[number] = port, wavelength
                continue
            self.count += 1
            self.outputs[port, wavelength] = number, other
            if other != ADD_DROP:
                self.outputs[other, wavelength] = number, port
        self.unvisited = dict(self.outputs)


class _Inspection:
    def __init__(self, topology: Topology, audit: Audit) -> None:
        assert audit.held is not None
        self.topology, self.audit, self.held, self.count = topology, audit, audit.held, 0
        self.tables: dict[str, _Table] = {}
        self.dark = {link for report in audit.tables.values() for link in report.dark_links}
        self.lit: dict[int, str] = {}
        self._claimed = np.zeros_like(self.held)

    def faults(self) -> Iterator[Fault | None]:
        """Yield each fault, and None after each small step."""
        for node in self.topology.ports:
            if node in self.audit.tables:
                self.tables[node] = _Table(self.audit.tables[node])
            yield None if node in self.tables else Fault("no_answer", f"{node} did not send its table", node)
        for claim in self.audit.claims:
            self.count += 1
            self._note_channels(claim.layout)
            yield from self._check(claim)
            yield None
        for node, table in self.tables.items():
            for (port, wavelength), (number, other) in table.unvisited.items():
                if port > other or (other, wavelength) not in table.unvisited:
                    stray = f"{node} cross-connects wavelength {wavelength} on port {port} for the connection"
                    yield Fault("stray_cross_connect", f"{stray} number {number}, which has no lightpath there", node)
        yield from self._check_reservations()

    def _check(self, claim: Claim) -> Iterator[Fault]:
        active = claim.layout.active
        for path in claim.layout.cross_connected(claim.demand):
            broken = self._follow(claim, path)
            if broken:
                yield broken
            if path != active:
                continue
            faults = [*self._check_selectors(claim, path), *self._check_light(claim, path)]
            yield from faults
            seen = all(node in self.tables for node in path.nodes)
            if seen and not broken and not faults and self.dark.isdisjoint(path.links):
                self.lit[claim.number] = claim.id

    def _follow(self, claim: Claim, path: Lightpath) -> Fault | None:
        """Light that enters each node on the lightpath must leave on it, up to the add/drop at either end."""
        fault = None
        for place, node in enumerate(path.nodes):
            if node not in self.tables:
                continue
            table, links = self.tables[node], self.topology.ports[node]
            ports = [links.index(link) + 1 for link in path.links[max(place - 1, 0) : place + 1]]
            way_in, way_out = ports[0], ports[1] if len(ports) > 1 else ADD_DROP
            found = table.outputs.get((way_in, path.wavelength))
            if found == (claim.number, way_out):
                for port in ports:
                    table.unvisited.pop((port, path.wavelength), None)
            elif not fault:
                where = f"wavelength {path.wavelength} on {links[way_in - 1]}"
                wrong = "sends it the wrong way" if found else "has no cross-connect for it"
                fault = Fault("broken_path", f"{claim.id} uses {where}, and {node} {wrong}", node, claim.id)
        return fault

    def _check_selectors(self, claim: Claim, path: Lightpath) -> Iterator[Fault]:
        # An end that switches by itself may be on any lightpath while the active one is dark.
        for end in (0, -1) if self.audit.dark_links.isdisjoint(path.links) else ():
            node = path.nodes[end]
            wanted = self.topology.ports[node].index(path.links[end]) + 1, path.wavelength
            if node in self.tables and self.tables[node].selectors.get(claim.number) != wanted:
                wrong = f"{node} does not take {claim.id} from its active lightpath"
                yield Fault("wrong_selector", wrong, node, claim.id)

    def _check_light(self, claim: Claim, path: Lightpath) -> Iterator[Fault]:
        if self.audit.dark_links.isdisjoint(path.links):
            for link in sorted(self.dark.intersection(path.links)):
                yield Fault("dark_fibre", f"{claim.id} is taken to be lit, and {link} is dark", "", claim.id)

    def _note_channels(self, layout: Layout) -> None:
        for link, wavelength in layout.channels():
            self._claimed[self.topology.link_index[link], wavelength] = True

    def _check_reservations(self) -> Iterator[Fault]:
        for link, wavelength in np.argwhere(self._claimed != self.held).tolist():
            wrong = "used but not reserved" if self._claimed[link, wavelength] else "reserved for no connection"
            yield Fault("wrong_reservation", f"wavelength {wavelength} on {self.topology.links[link].id} is {wrong}")

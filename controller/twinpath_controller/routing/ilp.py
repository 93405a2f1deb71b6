"""The integer program of the paper's section III.A, corrected, and extended to sharing and the constraints.

As printed it asks for a unit of flow on every wavelength, has `l = s` where `l = d` is meant, and lets the
two paths use one fibre in opposite directions. Here each path selects one wavelength, and equation 4 counts
both directions.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from twinpath.sdk.model import BlockReason, Demand, Lightpath, Protection
from twinpath_common.topology.model import Link
from twinpath_controller.network.optics import broken_constraint, max_noise, noise_of
from twinpath_controller.routing.linear_program import Program, each
from twinpath_controller.routing.options import DEFAULT_TIME_LIMIT, Routing
from twinpath_controller.routing.router import Decision, Router, Solver
from twinpath_controller.routing.search import SHARED_PRICE


class Channel(NamedTuple):
    link: Link
    wavelength: int
    cost: float


def new_solver(routing: Routing) -> Solver:
    def solve(router: Router, demand: Demand) -> Decision:
        deadline = time.monotonic() + (routing.time_limit or DEFAULT_TIME_LIMIT)
        formulation = _Formulation(router, demand)
        while True:
            seconds = max(deadline - time.monotonic(), 0.0)
            chosen, proven = formulation.program.minimise(seconds, any_will_do=routing.objective == "any")
            if chosen is None:
                reason = BlockReason.NO_CONTINUOUS_WAVELENGTH if proven else BlockReason.SEARCH_FAILED
                return router.explain(demand, reason, proven)
            pair = formulation.read(chosen)
            if not any(formulation.forbid_if_too_long(path) for path in pair if path):
                return Decision(*pair, proven=proven)

    return solve


class _Flow:
    """One lightpath: the paper's alpha or beta, a variable for each direction of each channel it may use."""

    def __init__(self, program: Program, demand: Demand, channels: Iterable[Channel]) -> None:
        self._demand = demand
        self.arcs: dict[int, tuple[str, str, Channel]] = {}
        self.on_link: dict[str, list[int]] = defaultdict(list)
        self.into: dict[str, list[int]] = defaultdict(list)
        balance: dict[tuple[str, int], list[tuple[int, float]]] = defaultdict(list)
        for channel in channels:
            link = channel.link
            for tail, head in ((link.a, link.b), (link.b, link.a)):
                if head != demand.source and tail != demand.destination:
                    arc = program.binary(channel.cost)
                    self.arcs[arc] = tail, head, channel
                    self.on_link[link.id].append(arc)
                    self.into[head].append(arc)
                    balance[head, channel.wavelength].append((arc, 1))
                    balance[tail, channel.wavelength].append((arc, -1))
        # Equations 2 and 3, with a unit of flow on the selected wavelength only.
        selectors = {wavelength: program.binary() for wavelength in sorted({key[1] for key in balance})}
        program.require(each([*selectors.values()] or [program.binary()], 1 if selectors else 0), 1, 1)
        for wavelength, selector in selectors.items():
            balance[demand.source, wavelength].append((selector, 1))
            balance[demand.destination, wavelength].append((selector, -1))
        for row in balance.values():
            program.require(row, 0, 0)

    def limit(self, program: Program, most: float, amount: Callable[[Link], float]) -> None:
        """Bound a sum over the path's links. Parts count for at most twice `most`: HiGHS refuses large coefficients."""
        if most < math.inf:
            parts = (
                (arc, amount(channel.link) / most if most > 0 else 2) for arc, (_, _, channel) in self.arcs.items()
            )
            program.require(((arc, min(part, 2)) for arc, part in parts), high=1)

    def read(self, chosen: set[int]) -> tuple[Lightpath, float]:
        """Return the path and its cost. A solution may also contain cycles, so the path is found by a search."""
        arcs = [self.arcs[arc] for arc in sorted(chosen.intersection(self.arcs))]
        source, destination = self._demand.source, self._demand.destination
        wavelength = next(channel.wavelength for tail, _, channel in arcs if tail == source)
        paths = {source: (Lightpath((source,), (), wavelength), 0.0)}
        while destination not in paths:
            for tail, head, channel in arcs:
                if tail in paths and head not in paths and channel.wavelength == wavelength:
                    (nodes, links, _), cost = paths[tail]
                    paths[head] = Lightpath((*nodes, head), (*links, channel.link.id), wavelength), cost + channel.cost
        return paths[destination]


class _Formulation:
    def __init__(self, router: Router, demand: Demand) -> None:
        self._map, self._topology, self._demand = router.map, router.map.topology, demand
        self.program = Program()
        self._risk_variables: dict[tuple[str, str], int] = {}
        router.prepare(demand)
        self._prices, uses = router.search.price.tolist(), router.map.uses()
        free = self._channels(uses["free"], shared=False)
        self._working, self._backup = _Flow(self.program, demand, free), None
        self._shared = self._channels(uses["shared"], shared=True) if demand.protection == Protection.SHARED else []
        if demand.protection != Protection.NONE:
            self._backup = _Flow(self.program, demand, free + self._shared)
            self._require_disjoint(self._backup)
            self._limit_sharing(self._backup)
        for flow in filter(None, (self._working, self._backup)):
            flow.limit(self.program, demand.reach_km or math.inf, lambda link: link.km or 0)
            flow.limit(self.program, max_noise(self._topology, demand.min_gsnr_db), partial(noise_of, self._topology))

    def _channels(self, table: "np.typing.NDArray[np.bool_]", shared: bool) -> list[Channel]:
        links, prices = self._topology.links, self._prices
        return [
            Channel(links[link], wavelength, SHARED_PRICE * links[link].cost if shared else prices[link])
            for link, wavelength in np.argwhere(table).tolist()
            if prices[link] < math.inf
        ]

    def _has_risk(self, kind: str, name: str) -> int:
        """Return a variable that is 1 if the working path has this risk."""
        if (kind, name) not in self._risk_variables:
            self._risk_variables[kind, name] = variable = self.program.binary()
            if kind == "node":
                exposures = [] if name == self._demand.destination else [self._working.into[name]]
            else:
                exposures = [self._working.on_link[link] for link in self._links_of(kind, name)]
            for arcs in exposures:
                self.program.require([*each(arcs), (variable, -1)], high=0)
        return self._risk_variables[kind, name]

    def _links_of(self, kind: str, name: str) -> list[str]:
        return self._topology.risk_groups[name] if kind == "group" else [name]

    def _require_disjoint(self, backup: _Flow) -> None:
        working, demand, require = self._working, self._demand, self.program.require
        for link in self._topology.link_index:  # Equation 4.
            require(each(working.on_link[link] + backup.on_link[link]), high=1)
        for group, links in self._topology.risk_groups.items():
            for link in links:
                require(each([self._has_risk("group", group), *backup.on_link[link]]), high=1)
        for node in self._topology.node_index if demand.node_disjoint else ():
            if node != demand.destination:
                require(each(working.into[node] + backup.into[node]), high=1)

    def _limit_sharing(self, backup: _Flow) -> None:
        """A shared channel is open to the backup only if the working path shares no risk with those of its users."""
        arcs_of: dict[Channel, list[int]] = defaultdict(list)
        for arc, (_, _, channel) in backup.arcs.items():
            arcs_of[channel].append(arc)
        risks_of: dict[int, set[tuple[str, str]]] = {}
        for channel in self._shared:
            holders = sorted(self._map.holders_along([channel.link.id], channel.wavelength))
            for slot in holders:
                if slot not in risks_of:
                    nodes_count = self._demand.node_disjoint or self._map.is_node_disjoint(slot)
                    working = self._map.lightpaths(slot)[0]
                    risks_of[slot] = self._topology.risks(working, nodes_count) if working else set()
            for risk in sorted(set().union(*(risks_of[slot] for slot in holders))):
                self.program.require(each([self._has_risk(*risk), *arcs_of[channel]]), high=1)

    def forbid_if_too_long(self, path: Lightpath) -> bool:
        """Exclude a path that breaks a limit, which HiGHS allows within its tolerance. Return whether it did."""
        if not broken_constraint(self._topology, self._demand, path):
            return False
        for flow in filter(None, (self._working, self._backup)):
            arcs = [arc for link in path.links for arc in flow.on_link[link]]
            self.program.require(each(arcs), high=len(path.links) - 1)
        return True

    def read(self, chosen: set[int]) -> tuple[Lightpath, Lightpath | None]:
        working, working_cost = self._working.read(chosen)
        if not self._backup:
            return working, None
        backup, backup_cost = self._backup.read(chosen)
        return (backup, working) if backup_cost < working_cost and not self._shared else (working, backup)

"""Runs a routing and wavelength assignment (RWA) algorithm on a wavelength map. All routing starts here."""

import importlib
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from twinpath.sdk.errors import TwinpathError
from twinpath.sdk.model import Admission, BlockReason, Connection, Demand, Lightpath, Route
from twinpath_controller.compiled import address_of, compiled, vector
from twinpath_controller.network import allocation
from twinpath_controller.network import channels as steps
from twinpath_controller.network.wavelength_map import MovedBackups, RefusedError, Rerouted, WavelengthMap
from twinpath_controller.routing import decide
from twinpath_controller.routing.bottleneck import find_bottleneck, new_bottleneck
from twinpath_controller.routing.diagnosis import diagnose
from twinpath_controller.routing.exact import exact
from twinpath_controller.routing.needed_kernels import algorithm_kernel, prepare_routing
from twinpath_controller.routing.options import (
    DEFAULT_PATHS,
    KERNELS,
    QUICK_BUDGET,
    SMALL_BUDGET,
    Routing,
    is_plug_in,
    name_of,
)
from twinpath_controller.routing.rearrange import make_room_for_backup, rearrange
from twinpath_controller.routing.reroute import reroute
from twinpath_controller.routing.search import REASONS, ROUTED, new_search
from twinpath_controller.routing.wavelength_scan import wavelength_scan

NAMED_LINKS = 8


class AlgorithmError(TwinpathError):
    """An algorithm crashed, or gave an answer that the map refused."""


class Decision(NamedTuple):
    """An algorithm's answer: lightpaths, or the reason why there are none."""

    working: Lightpath | None = None
    backup: Lightpath | None = None
    reason: BlockReason | None = None
    proven: bool = False
    moved: MovedBackups = ()
    rerouted: Rerouted = ()
    """Their traffic must move before the lightpaths can be set up. None of these connections is in `moved`."""
    description: str = ""
    bottleneck: tuple[str, ...] = ()


Blocked = TypeVar("Blocked", Admission, Route)


def with_cause(answer: Blocked, decision: Decision) -> Blocked:
    if decision.description:
        answer.description, answer.bottleneck = decision.description, decision.bottleneck
    return answer


Solver = Callable[["Router", Demand], Decision]


class Router:
    def __init__(self, wavelength_map: WavelengthMap, routing: Routing) -> None:
        prepare_routing(routing)
        self.map, self.routing = wavelength_map, routing
        self.time = 0.0
        self.connections: Callable[[], list[Connection]] = list
        """The router's owner sets these two, for a plug-in's view."""
        self.on_release: Callable[[Connection], None] | None = None
        """If this is set, the router's owner calls it after each release."""
        wavelengths = wavelength_map.topology.wavelengths
        load_factor = vector(float, wavelengths + 1)
        load_factor[:] = 1 + routing.load_weight * np.arange(wavelengths + 1) / wavelengths
        self.search = search = new_search(wavelength_map.channels, load_factor, routing.paths or DEFAULT_PATHS)
        search.budget, search.same_wavelength = routing.budget or SMALL_BUDGET, routing.same_wavelength
        search.exact, search.scan, search.diagnosis = map(address_of, (exact, wavelength_scan, diagnose))
        self.bottleneck = new_bottleneck(search)
        self._solver: Solver | None = None
        self.moves_backups = routing.algorithm in ("rearrange", "defragment")
        self.reroutes = routing.algorithm == "defragment"
        if self.reroutes:
            search.rearrange, search.reroute = address_of(rearrange), address_of(reroute)
        if routing.algorithm in KERNELS:
            search.algorithm = address_of(algorithm_kernel(routing))
        elif is_plug_in(routing.algorithm):
            self._solver = importlib.import_module(f"{__package__}.plug_in").PlugIn(self)
        else:
            self._solver = importlib.import_module(f"{__package__}.ilp").new_solver(routing)

    def adopt(self, channels: steps.Channels) -> None:
        """Replace the map's reservations with those copied from another map of the same topology."""
        self.map.channels = self.search.channels = channels

    def serve(
        self, demand: Demand | None, time: float, connections: list[Connection], released: list[Connection]
    ) -> Decision:
        """After `adopt`, tell a plug-in what has happened on the other map, and route the demand if there is one."""
        self.time, self.connections, errors = time, connections.copy, []
        for connection in released:
            try:
                if self.on_release:
                    self.on_release(connection)
            except AlgorithmError as error:
                errors.append(error)
        if errors:
            raise errors[0]
        return self.route(demand) if demand else Decision()

    def route(self, demand: Demand) -> Decision:
        """Return the decision for a demand, and reserve nothing."""
        if self._solver:
            decision = self._solver(self, demand)
            if decision.working:
                self.map.release(self._enter_solved(demand, decision))
            return decision
        decision = self._decide(demand)
        compiled(allocation.undo_moves)(self.map.channels)
        return decision

    def admit(self, demand: Demand, may_reroute: bool = True) -> tuple[Decision, int]:
        """Route a demand and reserve its lightpaths. Return the decision and the slot, which is 0 if blocked.

        Without `may_reroute`, a decision that reroutes other connections is returned with slot 0, and nothing changes.
        """
        if self._solver:
            decision = self._solver(self, demand)
            return decision, self._enter_solved(demand, decision) if decision.working else 0
        decision = self._decide(demand)
        if decision.reason or (decision.rerouted and not may_reroute):
            compiled(allocation.undo_moves)(self.map.channels)
            return decision, 0
        slot = compiled(decide.commit)(self.search)
        if slot < 0:
            raise self._invalid(allocation.REFUSALS[slot])
        return decision, slot

    def _enter_solved(self, demand: Demand, decision: Decision) -> int:
        try:
            return self.enter(demand, decision)
        except RefusedError as refusal:
            paths = filter(None, (decision.working, decision.backup))
            answer = " and ".join(f"wavelength {path.wavelength} on {list(path.links)!s:.200}" for path in paths)
            raise self._invalid(f"{refusal}; the answer was {answer}") from None

    def _invalid(self, refusal: str) -> AlgorithmError:
        return AlgorithmError(f"the answer of {name_of(self.routing)} was refused: {refusal}")

    def enter(self, demand: Demand, decision: Decision) -> int:
        """Reserve a decision that may come from an older map. Return its slot, or raise `RefusedError`."""
        search, channels = self.search, self.map.channels
        self.map.make_room()
        try:
            for stage in (decide.DISPLACE, decide.PLACE):
                for slot, backup in decision.moved:
                    self.map.encode_path(backup, search.path)
                    if refusal := compiled(decide.move_backups)(search, slot, stage):
                        raise RefusedError(allocation.REFUSALS[refusal])
            self.map.encode_demand(demand, search.constraints)
            self.map.encode_path(decision.working, search.answer.working)
            self.map.encode_path(decision.backup, search.answer.backup)
        except RefusedError:
            compiled(allocation.undo_moves)(channels)
            raise
        slot = compiled(decide.commit)(search)
        if slot < 0:
            raise RefusedError(allocation.REFUSALS[slot])
        return slot

    def cheapest(self, demand: Demand) -> Decision:
        """Return the decision of `exact` with a small budget, for recovery. It moves no backup and reserves nothing."""
        return self._decide_with(self.search.exact, SMALL_BUDGET // 5, demand)

    def as_admission(self, demand: Demand) -> Decision:
        """Return what `route` would, for recovery, but reroute nothing. A slow algorithm has `exact` in its place."""
        search = self.search
        algorithm = search.exact if self._solver else search.rearrange or search.algorithm
        return self._decide_with(algorithm, min(search.budget, QUICK_BUDGET), demand)

    def rerouting(self, demand: Demand, working: Lightpath | None = None) -> Decision:
        """Return the decision of the search that reroutes other connections. Call this only if `reroutes` is True.

        With `working`, which must not be reserved, only a backup for that lightpath is sought.
        """
        search = self.search
        self.map.encode_path(working, search.answer.working)
        search.rerouting.keeps_working = working is not None
        try:
            return self._decide_with(search.reroute, min(search.budget, QUICK_BUDGET), demand)
        finally:
            search.rerouting.keeps_working = False

    def _decide_with(self, algorithm: int, budget: int, demand: Demand) -> Decision:
        search = self.search
        saved, search.algorithm, search.budget = (search.algorithm, search.budget), algorithm, budget
        try:
            return self._decide(demand)
        finally:
            search.algorithm, search.budget = saved
            if self.map.channels.displaced_count:
                compiled(allocation.undo_moves)(self.map.channels)

    def displacing_backup_for(self, demand: Demand, working: Lightpath) -> Decision | None:
        """Return a backup that needs others to move, if the algorithm moves backups. `working` must not be reserved."""
        if not self.moves_backups:
            return None
        search, wavelength_map = self.search, self.map
        wavelength_map.make_room()
        wavelength_map.encode_demand(demand, search.constraints)
        wavelength_map.encode_path(working, search.answer.working)
        if not compiled(make_room_for_backup)(search):
            return None
        backup, moved = wavelength_map.decode_path(demand.source, search.answer.backup), wavelength_map.moves()[0]
        compiled(allocation.undo_moves)(wavelength_map.channels)
        return Decision(working, backup, moved=moved)

    def backup_for(self, demand: Demand, working: Lightpath) -> Lightpath | None:
        """Return the cheapest backup for a working lightpath, or None if there is none."""
        self.map.encode_demand(demand, self.search.constraints)
        self.map.encode_path(working, self.search.answer.working)
        found = compiled(decide.find_backup)(self.search)
        return self.map.decode_path(demand.source, self.search.answer.backup) if found else None

    def explain(self, demand: Demand, reason: BlockReason, proven: bool) -> Decision:
        """Return a blocked decision, with `reason` unless the diagnosis finds that no routes exist."""
        self.map.encode_demand(demand, self.search.constraints)
        cause = REASONS[compiled(decide.explain)(self.search)]
        return Decision(reason=cause or reason, proven=proven or cause is not None)

    def with_bottleneck(self, demand: Demand, decision: Decision) -> Decision:
        """If a demand has just been blocked for want of wavelengths, add the links that are to blame."""
        if decision.reason is not BlockReason.NO_CONTINUOUS_WAVELENGTH or decision.bottleneck:
            return decision
        self.map.encode_demand(demand, self.search.constraints)
        if not (count := compiled(find_bottleneck)(self.bottleneck)):
            return decision
        links = tuple(self.map.topology.links[link].id for link in sorted(self.bottleneck.links[:count].tolist()))
        names = ", ".join(links[:NAMED_LINKS]) + (f" and {count - NAMED_LINKS:,} more" if count > NAMED_LINKS else "")
        if self.bottleneck.is_cut:
            sentence = f"{names} {'is' if count == 1 else 'are'} full, and there are not enough ways around"
        else:
            sentence = f"no wavelength was found free from end to end; {names} stand{'s' * (count == 1)} in the way"
        description = f"{decision.description} ({names})" if decision.description else sentence
        return decision._replace(description=description, bottleneck=links)

    def prepare(self, demand: Demand) -> None:
        """Price the links for a demand, in `search.price`."""
        self.map.encode_demand(demand, self.search.constraints)
        compiled(decide.begin)(self.search)

    def _decide(self, demand: Demand) -> Decision:
        search, wavelength_map = self.search, self.map
        wavelength_map.make_room()
        wavelength_map.encode_demand(demand, search.constraints)
        outcome = compiled(decide.decide)(search)
        if outcome != ROUTED:
            return Decision(reason=REASONS[outcome], proven=search.proven)
        working = wavelength_map.decode_path(demand.source, search.answer.working)
        backup = wavelength_map.decode_path(demand.source, search.answer.backup)
        return Decision(working, backup, None, search.proven, *wavelength_map.moves())

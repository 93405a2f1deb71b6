"""How far a drain has got."""

from collections.abc import Iterable
from typing import NamedTuple

from twinpath_controller.control.circuit import Circuit
from twinpath_controller.control.core import Control


class Stuck(NamedTuple):
    connection_id: str
    carries_traffic: bool
    description: str


def occupants(control: Control, link: str) -> list[Circuit]:
    return [circuit for circuit in control.ledger.on_links([link]) if _stuck(control, circuit, link)]


def is_moving(control: Control, circuits: Iterable[Circuit]) -> bool:
    warden = control.warden
    return any(
        circuit.layout.bridge or circuit.waits or circuit.ticket or circuit in warden.due or circuit in warden.dark
        for circuit in circuits
        if not circuit.released
    )


def outcome(control: Control, circuits: Iterable[Circuit], link: str) -> tuple[list[str], list[Stuck]]:
    """The ids of those of `circuits` that have left the link, and everything that is still on it."""
    stuck = [found for circuit in control.ledger.on_links([link]) if (found := _stuck(control, circuit, link))]
    moved = [circuit.id for circuit in circuits if not circuit.released and not _stuck(control, circuit, link)]
    return moved, stuck


def _stuck(control: Control, circuit: Circuit, link: str) -> Stuck | None:
    layout, demand = circuit.layout, circuit.demand
    carrying = [layout.carrier, layout.bridge if layout.leaving else None]
    carries_traffic = any(path and link in path.links for path in carrying)
    if not carries_traffic and not (layout.standby and link in layout.standby.links):
        return None
    if demand.pinned:
        why = "it is pinned"
    elif absent := control.fabric.offline.intersection((demand.source, demand.destination)):
        why = f"{min(absent)} is offline"
    elif layout.bridge or circuit.waits:
        why = "its move is not confirmed yet"
    else:
        why = "no other lightpath is free" if carries_traffic else "no other disjoint lightpath is free"
    return Stuck(circuit.id, carries_traffic, why)

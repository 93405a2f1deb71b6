"""Takes back a batch of requests that is not stored, before any agent or watcher has heard of it."""

from twinpath_controller.control.circuit import Circuit, Layout, Wait
from twinpath_controller.control.events import EventLog
from twinpath_controller.control.ledger import Ledger
from twinpath_controller.control.memory import Memory
from twinpath_controller.control.requests import Ticket


class Undo:
    def __init__(self, ledger: Ledger, memory: Memory, events: EventLog) -> None:
        self._ledger, self._memory, self._events = ledger, memory, events
        self.tickets: list[Ticket] = []
        self.made: list[Circuit] = []
        self._before: dict[Circuit, tuple[Layout, list[Wait]]] = {}
        self._memory_kept = self._unsaved_kept = 0

    def note(self, circuit: Circuit) -> None:
        """Call this before a request changes a connection."""
        if circuit not in self._before:
            self._before[circuit] = circuit.layout, list(circuit.waits)

    def checkpoint(self) -> None:
        """Everything so far stands."""
        self.tickets, self.made, self._before = [], [], {}
        self._memory_kept, self._unsaved_kept = len(self._memory.unsaved), len(self._ledger.unsaved)

    def take_back(self) -> list[Ticket]:
        """Return to the checkpoint, and return the tickets that were submitted since."""
        ledger, made = self._ledger, set(self.made)
        for circuit in made.union(self._before):
            if not circuit.released:
                ledger.strike(circuit)
            circuit.released = True
        for circuit in made:
            circuit.ticket = None
        for circuit, (layout, waits) in self._before.items():
            if circuit not in made:
                circuit.layout, circuit.waits, circuit.released = layout, waits, False
                circuit.notes.clear()
                ledger.hold(circuit, layout)
                ledger.enter(circuit)
        while len(ledger.unsaved) > self._unsaved_kept:
            ledger.unsaved.popitem()
        ledger.fabric.discard_unsent()
        self._memory.undo(self._memory_kept)
        self._events.unpublished.clear()
        tickets = self.tickets
        self.checkpoint()
        return tickets

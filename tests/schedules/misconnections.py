"""Holds the controller to this: between its answer and its release, no connection receives another's signal."""

import math

from tests.schedules.excuses import Excuse
from twinpath import EventKind


class Misconnections:
    def __init__(self, net, counts):
        self.net, self.counts = net, counts
        self._answered, self._released = {}, {}
        self._back_since = {}
        """When each connection came back, if a store that went back has lost its release."""
        self._events_read = self._judged = 0
        self._terms, self._term_began = net.terms, net.now
        self._offline = []
        """The times during which some node was offline, or had lost its table."""

    def check(self):
        net, plant = self.net, self.net.plant
        if net.terms != self._terms:
            self._terms, self._term_began = net.terms, net.now
        for event in net.events[self._events_read :]:
            if event.kind is EventKind.CONNECTION_CREATED:
                self._answered[event.connection.number] = event.time
                self._released.pop(event.connection.number, None)
            elif event.kind is EventKind.CONNECTION_RELEASED:
                if event.connection.number in self._released:
                    self._back_since[event.connection.number] = self._term_began
                self._released[event.connection.number] = event.time
        self._events_read = len(net.events)
        self._note_offline(bool(net.state.nodes.offline))
        for record in net.state.connections.by_id.values():
            if record.setting_up:  # Its number may have been another's before the store went back.
                self._answered.pop(record.number, None)
        ended, self._judged = plant.misconnections[self._judged :], len(plant.misconnections)
        for found in ended:
            answered, released = self._answered.get(found.number, math.inf), self._released.get(found.number, math.inf)
            if found.start + found.seconds <= answered + 1e-9 or found.start >= released or answered >= released:
                self.counts["misconnections before an answer or after a release"] += 1
            else:
                assert self._follows_an_offline_node(found), f"a receiver got another's signal: {found}"
                self.counts[Excuse.OFFLINE_NODE] += 1

    def _note_offline(self, is_offline):
        was_offline = bool(self._offline) and self._offline[-1][1] == math.inf
        if is_offline and not was_offline:
            self._offline.append([self.net.now, math.inf])
        elif was_offline and not is_offline:
            self._offline[-1][1] = self.net.now

    def _follows_an_offline_node(self, found):
        """Its light may still be on its way when the node is back."""
        longest_way = self.net.plant.timing[0] * len(self.net.topology.ports)
        start = max(found.start, self._back_since.get(found.number, 0))
        return any(since <= start <= until + longest_way for since, until in self._offline)

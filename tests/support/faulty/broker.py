"""A virtual broker that loses, repeats and delays messages, limits packets, and can be lost to one controller."""

import math

from twinpath_controller.lab.virtual.broker import SILENCE_SECONDS, VirtualBroker


class FaultyBroker(VirtualBroker):
    latency, reconnect_seconds = 0.001, 0.0

    def __init__(self, net):
        super().__init__(net, net.topology.ports, net.random)
        self.net, self.packet_limit, self.cut_off = net, math.inf, set()
        self.on_message, self.on_command = lambda controller, message: None, lambda controller: None
        self.sizes = {}
        """The size of the last command for each node."""

    stop = VirtualBroker.kill
    is_up = property(lambda self: self.is_alive)

    def cut(self, controller, silently):
        """A silent cut is noticed only when the keepalive runs out."""
        self.cut_off.add(controller)
        session = self.sessions.get(controller)

        def notice():
            if controller in self.cut_off and session and self.sessions.get(controller) is session:
                self._drop(controller)

        self.net.later(SILENCE_SECONDS, notice) if silently else notice()

    def mend(self, controller):
        self.cut_off.discard(controller)
        self._connect_soon(controller)

    def join(self, client):
        super().join(client)
        if client.node:
            self._connect(client)

    def leave(self, client, will=True):
        if client in self.cut_off and (session := self.sessions.get(client)) and session.will:
            self.net.later(SILENCE_SECONDS, self.do, self.route, session.will)
            will = False
        super().leave(client, will)

    def _connect_soon(self, client):
        super()._connect_soon(client) if self.reconnect_seconds else client.do(self._connect, client)

    def _connect(self, client):
        if client not in self.cut_off:
            super()._connect(client)

    def publish(self, client, message, apart=False):
        if node := self._command_topics.get(message.topic):
            self.sizes[node] = len(message.payload)
            self.on_command(client)
        if client in self.cut_off:
            return
        if len(message.payload) <= self.packet_limit or client.node:
            super().publish(client, message, apart)
        elif not apart and client in self.sessions:
            self.net.later(self.latency, self._hang_up, client, self.sessions[client])
            self.cut_off.add(client)

    def _hang_up(self, client, session):
        self.cut_off.discard(client)
        if self.sessions.get(client) is session:
            self._drop(client)
        client.later(0.05, self._connect, client)

    def _post(self, session, message):
        net, client = self.net, session.client
        if message.topic in self._command_topics and client.node in net.deaf:
            return
        lost, repeated = net.loss and net.random.random() < net.loss, net.repeats and net.random.random() < net.repeats
        for _ in range(0 if lost else 1 + bool(repeated)):
            delay = self.latency + (net.random.expovariate(1 / net.jitter) if net.jitter else 0)
            net.later(delay, self._arrive, session, message)

    def _arrive(self, session, message):
        if self.sessions.get(session.client) is session and session.client not in self.cut_off:
            session.client.do(self._deliver, session, message)

    def _deliver(self, session, message):
        client = session.client
        if not client.node and client.knows_it_is_connected and self.sessions.get(client, session) is session:
            self.on_message(client, message)
        super()._deliver(session, message)

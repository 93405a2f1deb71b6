"""An MQTT broker in virtual time, with wills and a retained presence. It loses, repeats and delays messages."""

import functools
import math

from twinpath_common.mqtt.session import Message
from twinpath_common.mqtt.topics import Topics

HOP, KEEPALIVE_SECONDS = 0.001, 7.5


class VirtualBroker:
    """Its clients are the controllers, and the nodes by their names."""

    def __init__(self, net):
        self.net, self.topics = net, Topics()
        self.is_up, self.packet_limit, self.reconnect_seconds = True, math.inf, 0.0
        """A client finds that the broker is back after up to `reconnect_seconds`."""
        self.sessions = {}
        """For each client that is connected, a token for its connection, and its will."""
        self.cut_off = set()
        """The controllers that cannot reach it."""
        self.on_message, self.on_command = lambda controller, message: None, lambda controller: None
        self.sizes = {}
        """The size of the last command for each node."""
        self._unaware = set()
        """The frozen controllers that have yet to find their connections closed."""
        self._wanting, self._retained = {}, None
        self._command_topics = {self.topics.command(node): node for node in net.topology.ports}

    def stop(self):
        self.is_up, self._retained = False, None
        for client in list(self.sessions):
            self._drop(client, will=False)

    def start(self):
        self.is_up = True
        for client in list(self._wanting):
            self._connect_soon(client)

    def join(self, client):
        """From now on the client stays connected whenever it can."""
        self.leave(client)
        self._wanting[client] = None
        if isinstance(client, str):
            self._connect(client)
        else:
            client.later(2 * HOP, lambda: self._connect(client))

    def leave(self, client, will=True):
        self._wanting.pop(client, None)
        if (session := self.sessions.pop(client, None)) and will and session[1]:
            delay = KEEPALIVE_SECONDS if client in self.cut_off else 0
            self.net.later(delay, lambda: self.route(session[1])) if delay else self.route(session[1])

    def cut(self, controller, silently):
        """A silent cut is noticed only when the keepalive runs out."""
        self.cut_off.add(controller)
        session = self.sessions.get(controller)

        def notice():
            if controller in self.cut_off and session and self.sessions.get(controller) is session:
                self._drop(controller)

        self.net.later(KEEPALIVE_SECONDS, notice) if silently else notice()

    def mend(self, controller):
        self.cut_off.discard(controller)
        self._connect_soon(controller)

    def _drop(self, client, will=True):
        _, last_will = self.sessions.pop(client)
        if will and last_will:
            self.route(last_will)
        if not isinstance(client, str):
            self._unaware.add(client)
            client.do(lambda: (self._unaware.discard(client), client.candidate.disconnected()))

    def _connect_soon(self, client):
        connect = functools.partial(self._connect, client)
        if not isinstance(client, str):
            connect = functools.partial(client.do, connect)
        self.net.later(
            self.net.random.random() * self.reconnect_seconds, connect
        ) if self.reconnect_seconds else connect()

    def _connect(self, client):
        if not self.is_up or client in self.sessions or client in self.cut_off or client not in self._wanting:
            return
        if client in self._unaware:
            return
        if isinstance(client, str):
            will = self.net.agents[client].begin_session().SerializeToString()
            self.sessions[client] = object(), Message(self.topics.report(client), will)
            self.net.report(client)
        else:
            self.sessions[client] = object(), client.candidate.will()
            client.candidate.connected()
        if self._retained:
            self._post(client, self._retained)

    def publish(self, client, message, apart=False):
        if node := self._command_topics.get(message.topic):
            self.sizes[node] = len(message.payload)
            self.on_command(client)
        if client in self.cut_off or not (self.is_up if apart else client in self.sessions):
            return
        if len(message.payload) <= self.packet_limit or isinstance(client, str):
            self.route(message)
        elif not apart:
            self.net.later(HOP, functools.partial(self._hang_up, client, self.sessions[client]))
            self.cut_off.add(client)

    def _hang_up(self, client, session):
        self.cut_off.discard(client)
        if self.sessions.get(client) is session:
            self._drop(client)
        client.later(0.05, lambda: self._connect(client))

    def route(self, message):
        if not self.is_up:
            return
        if node := self._command_topics.get(message.topic):
            receivers = [] if node in self.net.deaf else [node]
        else:
            is_presence = message.topic == self.topics.presence
            receivers = [each for each in self.sessions if is_presence or not isinstance(each, str)]
            if message.retain:
                self._retained, message = message, message._replace(retain=False)
        for receiver in receivers:
            self._post(receiver, message)

    def _post(self, receiver, message):
        net, session = self.net, self.sessions.get(receiver)
        lost, repeated = net.loss and net.random.random() < net.loss, net.repeats and net.random.random() < net.repeats
        for _ in range(0 if lost or not session else 1 + bool(repeated)):
            delay = HOP + (net.random.expovariate(1 / net.jitter) if net.jitter else 0)
            net.later(delay, functools.partial(self._deliver, receiver, session, message))

    def _deliver(self, receiver, session, message):
        if self.sessions.get(receiver) is not session or receiver in self.cut_off:
            return
        if isinstance(receiver, str):
            self.net.hand_to_agent(receiver, message)
        else:
            receiver.do(functools.partial(self._hand_over, receiver, session, message))

    def _hand_over(self, controller, session, message):
        if self.sessions.get(controller, session) is session:  # It may have been frozen, and have a new one by now.
            self.on_message(controller, message)
            controller.candidate.received(message)

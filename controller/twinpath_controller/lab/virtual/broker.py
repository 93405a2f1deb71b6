"""An MQTT broker in virtual time, with last wills, a retained presence and keepalives."""

import random
from collections.abc import Iterable
from typing import NamedTuple

from twinpath_common.mqtt.session import KEEPALIVE_SECONDS, Message, Peer
from twinpath_common.mqtt.topics import Topics
from twinpath_controller.lab.virtual.clock import LATENCY, Clock, Process

SILENCE_SECONDS = 1.5 * KEEPALIVE_SECONDS
"""A connection is closed when either side has been frozen for this long."""


class Client(Process):
    """A process that uses the broker: a node's agent, or a controller."""

    peer: Peer
    node = ""
    """The node that this client is the agent of, or None for a controller."""
    knows_it_is_connected = False

    def __init__(self, clock: Clock, broker: "VirtualBroker") -> None:
        super().__init__(clock)
        self._broker = broker

    def kill(self) -> None:
        super().kill()
        self._broker.leave(self)

    def freeze(self) -> None:
        super().freeze()
        self._broker.drop_if_still_frozen(self, [self])


class Session(NamedTuple):
    client: Client
    will: Message | None


class VirtualBroker(Process):
    latency, reconnect_seconds = LATENCY, 1.0
    """A client finds that the broker is back after a random time of up to `reconnect_seconds`."""

    def __init__(self, clock: Clock, nodes: Iterable[str], draws: random.Random) -> None:
        super().__init__(clock)
        self.topics, self._random = Topics(), draws
        self.sessions: dict[Client, Session] = {}
        self._nodes: dict[str, Session] = {}
        self._controllers: list[Session] = []
        self._clients: dict[Client, None] = {}
        """The clients that connect whenever they can."""
        self._retained: Message | None = None
        self._command_topics = {self.topics.command(node): node for node in nodes}

    def kill(self) -> None:
        super().kill()
        self._retained = None
        for client in list(self.sessions):
            self._drop(client, will=False)

    def start(self) -> None:
        self.is_alive = True
        for client in list(self._clients):
            self._connect_soon(client)

    def freeze(self) -> None:
        super().freeze()
        self.drop_if_still_frozen(self, list(self.sessions))

    def drop_if_still_frozen(self, process: Process, clients: list[Client]) -> None:
        def check() -> None:
            for client in clients if process.is_frozen and process._held is held else ():
                if client in self.sessions:
                    self._drop(client)
                    self._connect_soon(client)

        # `thaw` replaces this list, so its identity tells whether the same freeze is still going on.
        held = process._held
        self._clock.later(SILENCE_SECONDS, check)

    # Connections.

    def join(self, client: Client) -> None:
        """End any session of the client's, and from now on keep it connected whenever that is possible."""
        self.leave(client)
        self._clients[client] = None
        client.later(2 * self.latency, self._connect, client)

    def leave(self, client: Client, will: bool = True) -> None:
        self._clients.pop(client, None)
        client.knows_it_is_connected = False
        if client in self.sessions:
            self._end_session(client, will)

    def _end_session(self, client: Client, will: bool) -> None:
        session = self.sessions.pop(client)
        self._nodes.pop(client.node) if client.node else self._controllers.remove(session)
        if will and session.will:
            self.do(self.route, session.will)

    def _drop(self, client: Client, will: bool = True) -> None:
        def notice() -> None:
            if client.knows_it_is_connected:
                client.knows_it_is_connected = False
                client.peer.disconnected()

        self._end_session(client, will)
        client.do(notice)

    def _connect_soon(self, client: Client) -> None:
        client.later(self._random.random() * self.reconnect_seconds, self._connect, client)

    def _connect(self, client: Client) -> None:
        if not self.is_alive or client.knows_it_is_connected or client not in self._clients:
            return
        if self.is_frozen:
            self.do(self._connect_soon, client)
            return
        self.sessions[client] = session = Session(client, client.peer.will())
        self._nodes.update({client.node: session}) if client.node else self._controllers.append(session)
        client.knows_it_is_connected = True
        client.peer.connected()
        if self._retained:
            self._post(session, self._retained)

    # Messages.

    def publish(self, client: Client, message: Message, apart: bool = False) -> None:
        """With `apart`, the message has a connection of its own."""
        if apart or client in self.sessions:
            self.do(self.route, message)

    def route(self, message: Message) -> None:
        receivers: Iterable[Session | None] = self._controllers
        if node := self._command_topics.get(message.topic):
            receivers = [self._nodes.get(node)]
        elif message.retain:  # Only the presence is retained, and every client subscribes to it.
            self._retained, message, receivers = message, message._replace(retain=False), self.sessions.values()
        for session in filter(None, receivers):
            self._post(session, message)

    def _post(self, session: Session, message: Message) -> None:
        session.client.later(self.latency, self._deliver, session, message)

    def _deliver(self, session: Session, message: Message) -> None:
        """Deliver a message. A client that was frozen still reads what had reached it before its connection closed."""
        client = session.client
        if client.knows_it_is_connected and self.sessions.get(client, session) is session:
            client.peer.received(message)

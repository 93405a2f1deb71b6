"""Our MQTT client: against paho's bytes, beside paho on both brokers, and against servers that misbehave."""

import asyncio
import contextlib
import functools
import queue
import signal
import socket

import pytest
import uvloop
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt import client as paho

from tests.support.processes import free_port
from twinpath_common.mqtt import connection, packets
from twinpath_common.mqtt.broker import Broker, parse_broker
from twinpath_common.mqtt.connection import Connection
from twinpath_common.mqtt.packets import Message
from twinpath_common.mqtt.session import Session

EDGES = [0, 1, 124, 125, 16_380, 16_381, 2_097_148, 2_097_149]
"""With a topic of one letter, the payloads on each side of a longer length field."""
ACCEPT = b"\x20\x02\x00\x00"


def on_uvloop(test):
    """The loop that the product runs on."""
    return functools.wraps(test)(lambda **fixtures: uvloop.run(asyncio.wait_for(test(**fixtures), 60)))


def new_paho():
    return paho.Client(paho.CallbackAPIVersion.VERSION2, "name", clean_session=True)


def bytes_from_paho(client, act):
    with socket.create_server(("127.0.0.1", 0)) as server:
        client.connect(*server.getsockname(), keepalive=5)
        act()
        with server.accept()[0] as accepted:
            received = bytearray()
            while client.want_write():
                received += accepted.recv(2**20)
                client.loop_write()
            client.disconnect()
            while more := accepted.recv(2**20):
                received += more
                client.loop_write()
    return bytes(received)


@pytest.mark.parametrize("will", [None, Message("a/é", b"\x00gone"), Message("w", b"", retain=True)])
@pytest.mark.parametrize("login", [(None, None), ("Köln", None), ("user", "pass wörd")])
def test_a_session_has_the_same_bytes_as_pahos(will, login):
    client = new_paho()
    client.username_pw_set(*login)
    if will:
        client.will_set(will.topic, will.payload, 0, will.retain)
    theirs = bytes_from_paho(client, lambda: client.subscribe([("a/+/b", 0), ("ü", 0)]))
    assert theirs == packets.connect("name", 5, will, *login) + packets.subscribe(["a/+/b", "ü"]) + packets.DISCONNECT


@pytest.mark.parametrize("size", EDGES)
def test_a_message_has_the_same_bytes_as_pahos_and_reads_back(size):
    client, message = new_paho(), Message("t", b"\xff" * size, retain=bool(size % 2))
    theirs = bytes_from_paho(client, lambda: client.publish(message.topic, message.payload, 0, message.retain))
    assert theirs == packets.connect("name", 5, None, None, None) + packets.publish(message) + packets.DISCONNECT
    assert [packets.read_message(*each) for each in packets.take_packets(bytearray(packets.publish(message)))] == [
        message
    ]


def test_a_message_at_a_higher_qos_is_read_without_its_number():
    client = new_paho()
    theirs = bytes_from_paho(client, lambda: client.publish("t", b"payload", qos=1))
    received = bytearray(theirs[len(packets.connect("name", 5, None, None, None)) : -2])
    assert [packets.read_message(*each) for each in packets.take_packets(received)] == [Message("t", b"payload")]


payloads = st.binary() | st.integers(100, 20_000).map(bytes)


@given(st.lists(st.builds(Message, st.text(min_size=1), payloads, st.booleans())), st.lists(st.integers(1, 300)))
def test_messages_come_out_whole_however_the_stream_is_cut(messages, pieces):
    stream, received, got = b"".join(map(packets.publish, messages)), bytearray(), []
    for size in [1, 1, 1, *pieces, len(stream)]:
        received += stream[:size]
        stream = stream[size:]
        got += [packets.read_message(*each) for each in packets.take_packets(received)]
    assert got == messages and not received


@contextlib.contextmanager
def paho_on(broker, topic):
    client, heard, subscribed = new_paho(), queue.Queue(), queue.Queue()
    client.on_message = lambda _, __, got: heard.put(Message(got.topic, got.payload, got.retain))
    client.on_subscribe = lambda *_: subscribed.put(None)
    client.connect("127.0.0.1", broker.port)
    client.loop_start()
    try:
        client.subscribe(topic)
        subscribed.get(timeout=10)
        yield client, lambda: asyncio.to_thread(heard.get, timeout=10)
    finally:
        client.disconnect()
        client.loop_stop()


class Peer:
    def __init__(self, broker):
        self.news = asyncio.Queue()
        self.received = self.news.put_nowait
        self.connected = lambda: self.received("connected")
        self.disconnected = lambda: self.received("disconnected")
        self.last_word = lambda: Message("out/will", b"gone")
        self.session = Session(parse_broker(broker.url), ["in/+"], self)
        self.task = asyncio.create_task(self.session.run())

    async def stop(self):
        self.task.cancel()
        await asyncio.wait([self.task])


@on_uvloop
async def test_it_talks_with_paho_through_a_broker(each_broker):
    with paho_on(each_broker, "out/#") as (client, hear):
        client.publish("in/kept", b"old", qos=1, retain=True).wait_for_publish(10)
        peer = Peer(each_broker)
        assert {await peer.news.get(), await peer.news.get()} == {"connected", Message("in/kept", b"old", True)}
        sent = [Message(f"out/{size}", bytes(size)) for size in (0, 200, 20_000, 900_000)]
        peer.session.publish(*sent)
        assert [await hear() for _ in sent] == sent
        for qos, message in enumerate(sent):
            client.publish("in/new", message.payload, qos=qos % 3)
            assert await peer.news.get() == Message("in/new", message.payload)
        await peer.stop()
        assert await hear() == Message("out/will", b"gone")
        client.publish("out/last", b"")
        assert (await hear()).topic == "out/last", "after a clean stop the broker must not send the will too"


@on_uvloop
async def test_a_fault_in_handling_one_message_is_logged_and_costs_no_other(broker, caplog):
    peer = Peer(broker)
    assert await peer.news.get() == "connected"
    peer.received = lambda got: peer.news.put_nowait(got if isinstance(got, str) else int(got.payload))
    peer.session.publish(Message("in/bad", b"not a number"), Message("in/good", b"7"))
    assert await peer.news.get() == 7
    assert "in/bad" in caplog.text and "Traceback" in caplog.text
    await peer.stop()


@on_uvloop
async def test_the_broker_sends_the_will_of_a_connection_that_breaks(each_broker):
    with paho_on(each_broker, "will") as (_, hear):
        ours = Connection(parse_broker(each_broker.url), ["in"], print)
        await ours.open(Message("will", b"gone"))
        ours.end("broken")
        assert await hear() == Message("will", b"gone")


@on_uvloop
async def test_an_idle_connection_lasts_and_a_frozen_broker_is_noticed(each_broker, monkeypatch, caplog):
    monkeypatch.setattr(connection, "KEEPALIVE_SECONDS", 1)
    peer = Peer(each_broker)
    assert await peer.news.get() == "connected"
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(peer.news.get(), 3)
    each_broker.popen.send_signal(signal.SIGSTOP)
    try:
        assert await peer.news.get() == "disconnected"
    finally:
        each_broker.popen.send_signal(signal.SIGCONT)
    assert await peer.news.get() == "connected"
    assert "it does not answer" in caplog.text
    await peer.stop()


@on_uvloop
async def test_what_a_frozen_broker_does_not_read_is_not_kept_without_end(broker, monkeypatch):
    monkeypatch.setattr(connection, "MAX_UNSENT_BYTES", 2**20)
    ours = Connection(parse_broker(broker.url), ["in"], print)
    await ours.open(None)
    broker.popen.send_signal(signal.SIGSTOP)
    try:
        for _ in range(100):
            ours.publish([Message("out", bytes(500_000))])
        assert await ours.serve() == "it has stopped reading"
    finally:
        broker.popen.send_signal(signal.SIGCONT)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (b"HTTP/1.1 400 Bad Request\r\n", "does not speak MQTT"),
        (b"\x20\x00", "does not speak MQTT"),
        (ACCEPT + b"\x30\xff\xff\xff\xff\x01", "does not speak MQTT"),
        (ACCEPT + b"\x30\x03\x00\x09t", "does not speak MQTT"),
        (b"\x20\x02\x00\x04", "Bad user name or password"),
        (b"\x20\x02\x00\x87", "code 135"),
        (ACCEPT + b"\x90\x04\x00\x01\x00\x80", "refused a subscription"),
        (ACCEPT, "does not answer"),
        (b"", "hung up"),
    ],
)
@on_uvloop
async def test_a_server_that_is_no_use_is_named_for_what_it_did(answer, cause, monkeypatch):
    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            await reader.read(1_000)
            if answer:
                writer.write(answer)
                await reader.read()

    if cause == connection.SILENT.removeprefix("it "):
        monkeypatch.setattr(connection, "OPEN_SECONDS", 0.3)
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        ours = Connection(Broker(*server.sockets[0].getsockname()), ["a", "b"], print)
        with pytest.raises(ConnectionError, match=cause):
            await ours.open(None)
        ours.end("done")


@on_uvloop
async def test_a_password_too_long_for_mqtt_is_named():
    with pytest.raises(ValueError, match="65,535 bytes"):
        await Connection(Broker("127.0.0.1", free_port(), "user", "x" * 70_000), ["a"], print).open(None)

"""The MQTT session: on both real brokers, and against servers that misbehave."""

import asyncio
import contextlib
import functools
import re
import signal
import socket
import threading
import time

import psutil
import pytest
import uvloop

from tests.support.certificates import make_certificates
from tests.support.processes import Mosquitto
from twinpath import InputError
from twinpath_common.mqtt import session
from twinpath_common.mqtt.broker import parse_broker
from twinpath_common.mqtt.session import Message, Session

WILL = Message("out/will", b"gone")
CONNACK, SUBACK = b"\x20\x02\x00\x00", b"\x90\x03\x00\x01\x00"


def on_uvloop(test):
    """Run a test on the product's event loop, and fail it if a callback or a task raised unnoticed."""

    async def checked(fixtures):
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda loop, context: errors.append(context))
        await asyncio.wait_for(test(**fixtures), 60)
        assert not errors

    return functools.wraps(test)(lambda **fixtures: uvloop.run(checked(fixtures)))


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


def resources():
    """Count the tasks and the open sockets."""
    return len(asyncio.all_tasks()), len(psutil.Process().net_connections("tcp"))


class Peer:
    """A running session, whose events and messages are read with `next`."""

    def __init__(self, url, topic="in/+", will=WILL, **login):
        events = asyncio.Queue()
        self.next, self.record, self.handle = events.get, events.put_nowait, events.put_nowait
        self.will = lambda: will
        self.connected = lambda: self.record("connected")
        self.disconnected = lambda: self.record("disconnected")
        self.session = Session(parse_broker(url, **login), [topic], self)
        self.task = asyncio.create_task(self.session.run())

    def received(self, message):
        self.handle(message)

    async def stop(self):
        self.task.cancel()
        await asyncio.wait([self.task])
        assert self.task.cancelled()


@contextlib.asynccontextmanager
async def connected(url, *args, **options):
    peer = Peer(url, *args, **options)
    try:
        assert await peer.next() == "connected"
        yield peer
    finally:
        await peer.stop()


@contextlib.contextmanager
def frozen(broker):
    broker.popen.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        broker.popen.send_signal(signal.SIGCONT)


@on_uvloop
async def test_messages_arrive_whole_and_a_burst_keeps_its_order(each_broker, caplog):
    sent = [Message(f"in/{size}", bytes(size)) for size in (0, 200, 20_000, 900_000)]
    sent += [Message("in/burst", b"%d" % number) for number in range(5_000)]
    async with connected(each_broker.url) as peer:
        for start in range(0, len(sent), 500):
            peer.session.publish(*sent[start : start + 500])
            await asyncio.sleep(0)
        assert [await peer.next() for _ in sent] == sent
    assert not caplog.records


@on_uvloop
async def test_a_retained_message_reaches_a_later_subscriber(each_broker):
    kept = Message("in/kept", b"old", retain=True)
    async with connected(each_broker.url) as first:
        first.session.publish(kept, Message("in/after", b""))
        assert [(await first.next()).topic for _ in range(2)] == ["in/kept", "in/after"]
        later = Peer(each_broker.url)
        assert {await later.next(), await later.next()} == {"connected", kept}
        await later.stop()


@on_uvloop
async def test_a_clean_stop_sends_what_is_queued_and_then_the_will(each_broker):
    async with connected(each_broker.url, "out/#", None) as observer:
        before = resources()
        async with connected(each_broker.url) as peer:
            peer.session.publish(Message("out/last", b""))
        assert await peer.next() == "disconnected" and not peer.session.is_connected
        assert [await observer.next(), await observer.next()] == [Message("out/last", b""), WILL]
        observer.session.publish(Message("out/end", b""))
        assert (await observer.next()).topic == "out/end", "the broker must not send the will again"
        await until(lambda: resources() == before)


@on_uvloop
async def test_the_broker_sends_the_will_of_a_connection_that_breaks(each_broker):
    def sockets():
        return {each.fd for each in psutil.Process().net_connections("tcp")}

    async with connected(each_broker.url, "out/#", None) as observer:
        before = sockets()
        async with connected(each_broker.url) as peer:
            (descriptor,) = sockets() - before
            with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as ours:
                assert ours.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
                ours.shutdown(socket.SHUT_RDWR)
            assert await observer.next() == WILL
            assert [await peer.next(), await peer.next()] == ["disconnected", "connected"]


@on_uvloop
async def test_an_error_in_handling_one_message_is_logged_and_costs_no_other(broker, caplog):
    async with connected(broker.url) as peer:
        peer.handle = lambda message: peer.record(int(message.payload))
        peer.session.publish(Message("in/bad", b"not a number"), Message("in/good", b"7"))
        assert await peer.next() == 7
    assert "in/bad" in caplog.text and "Traceback" in caplog.text


@on_uvloop
async def test_messages_that_are_waiting_are_read_without_yielding_to_other_work(broker):
    """A busy controller yields only every 2 ms, so 50 reports read one at a time would take 100 ms."""
    async with connected(broker.url) as peer:
        seen = []

        def received(message):
            seen.append(message.topic)
            asyncio.get_running_loop().call_soon(seen.append, "other work")

        peer.handle = received
        peer.session.publish(*[Message("in/report", b"")] * 50)
        while seen.count("in/report") < 50:
            time.sleep(0.002)  # Blocks the event loop, as routing does.
            await asyncio.sleep(0)
    assert ["in/report"] * 2 in [seen[start : start + 2] for start in range(len(seen))]


@on_uvloop
async def test_busy_sessions_survive_many_broker_kills_and_leak_nothing(each_broker, monkeypatch):
    monkeypatch.setattr(session, "LONGEST_PAUSE", 0.1)
    before = resources()
    peers = [Peer(each_broker.url, f"in/{number}") for number in range(10)]

    async def keep_publishing():
        while True:
            for peer in peers:
                peer.session.publish(Message("out/noise", b"x"))
            await asyncio.sleep(0)

    for peer in peers:
        assert await peer.next() == "connected"
    noise = asyncio.create_task(keep_publishing())
    for _ in range(8):
        await asyncio.to_thread(each_broker.stop, signal.SIGKILL)
        await asyncio.to_thread(each_broker.start)
        for number, peer in enumerate(peers):
            assert [await peer.next(), await peer.next()] == ["disconnected", "connected"]
            peer.session.publish(Message(f"in/{number}", b"back"))
            assert await peer.next() == Message(f"in/{number}", b"back")
    noise.cancel()
    await asyncio.gather(*(peer.stop() for peer in peers))
    await until(lambda: resources() == before)


@on_uvloop
async def test_a_publish_just_as_the_broker_dies_registers_no_writer_on_the_closed_socket(each_broker, caplog):
    async with connected(each_broker.url) as peer:
        # In the loop's next pass aiomqtt asks to write, the broker dies, and the reader closes the socket.
        peer.session.publish(Message("out/late", b""))
        asyncio.get_running_loop().call_soon(each_broker.stop, signal.SIGKILL)
        assert await peer.next() == "disconnected"
        each_broker.start()
        assert await peer.next() == "connected"
    assert "it hung up" in caplog.text or "reset by peer" in caplog.text  # If the broker dies with the message unread.


@on_uvloop
async def test_a_writer_from_the_login_thread_is_not_registered_on_another_socket_with_the_same_number(broker):
    loop, calls = asyncio.get_running_loop(), []
    async with connected(broker.url):
        with socket.socket() as closed:
            number = closed.fileno()
            login = threading.Thread(target=loop.call_soon_threadsafe, args=(loop.add_writer, number, calls.append, 1))
            login.start()
            login.join()
        with socket.socket() as other:
            assert other.fileno() == number
            for _ in range(3):  # One pass would add the writer, and the next would call it.
                await asyncio.sleep(0)
            loop.remove_writer(number)
    assert not calls


@on_uvloop
async def test_an_idle_connection_lasts_and_a_frozen_broker_is_noticed(each_broker, monkeypatch, caplog):
    monkeypatch.setattr(session, "KEEPALIVE_SECONDS", 2)
    async with connected(each_broker.url) as peer:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(peer.next(), 5)
        with frozen(each_broker):
            assert await peer.next() == "disconnected"
        assert await peer.next() == "connected"
    assert "it does not answer" in caplog.text


@on_uvloop
async def test_what_a_frozen_broker_does_not_read_is_bounded_and_then_freed(broker, monkeypatch, caplog):
    monkeypatch.setattr(session, "MAX_UNSENT_BYTES", 2**20)
    before = resources()
    async with connected(broker.url) as peer:
        with frozen(broker):
            while peer.session.is_connected:
                peer.session.publish(Message("out/large", bytes(100_000)))
                await asyncio.sleep(0.001)
        assert [await peer.next(), await peer.next()] == ["disconnected", "connected"]
    assert "it has stopped reading" in caplog.text
    await until(lambda: resources() == before)


@on_uvloop
async def test_a_stop_does_not_wait_for_a_frozen_broker(broker, monkeypatch):
    monkeypatch.setattr(session, "KEEPALIVE_SECONDS", 600)
    monkeypatch.setattr(session, "ANSWER_SECONDS", 600)
    before = resources()
    async with connected(broker.url) as peer:
        with frozen(broker):
            peer.session.publish(*[Message("out/large", bytes(100_000))] * 300)
            await peer.stop()
            assert await peer.next() == "disconnected"
    await until(lambda: resources() == before)


@pytest.mark.parametrize("stopped", [True, False])
@on_uvloop
async def test_a_login_that_is_accepted_too_late_leaves_no_connection(broker, stopped, monkeypatch, caplog):
    monkeypatch.setattr(session, "ANSWER_SECONDS", 600 if stopped else 0.1)
    before = resources()
    with frozen(broker):
        peer = Peer(broker.url)
        await until(lambda: resources()[1] > before[1] if stopped else "it does not answer" in caplog.text)
        await peer.stop()
    await until(lambda: resources() == before)
    assert not peer.session.is_connected


@pytest.mark.parametrize(
    ("answers", "cause"),
    [
        ([b"HTTP/1.1 400 Bad Request\r\n"], "it does not answer"),
        ([b"\x20\x02\x00\x04"], "Bad user name or password"),
        ([b"\x20\x02\x00\x05"], "Not authorized"),
        ([CONNACK], "it does not answer"),
        ([CONNACK, b"\x90\x03\x00\x01\x80"], "it refused a subscription"),
        ([CONNACK, SUBACK + b"\x30\xff\xff\xff\xff\x01"], "Protocol error"),
    ],
)
@on_uvloop
async def test_a_server_that_misbehaves_is_logged_with_the_cause(answers, cause, monkeypatch, caplog):
    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            for answer in answers:
                await reader.read(1_000)
                writer.write(answer)
            await reader.read()

    if cause == "it does not answer":
        monkeypatch.setattr(session, "ANSWER_SECONDS", 0.3)
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        before = resources()
        peer = Peer(f"127.0.0.1:{server.sockets[0].getsockname()[1]}")
        await until(lambda: "no connection to the broker" in caplog.text)
        await peer.stop()
        assert f"({cause})" in caplog.text
        await until(lambda: resources() == before)


@on_uvloop
async def test_a_tls_failure_is_logged_with_the_cause(tmp_path, caplog):
    files = make_certificates(tmp_path)
    tls = f"cafile {files.ca}", f"certfile {files.server}", f"keyfile {files.server_key}", "require_certificate true"
    with Mosquitto(tmp_path, "allow_anonymous true", *tls) as broker:
        url = f"mqtts://127.0.0.1:{broker.port}"
        peer = Peer(url)
        await until(lambda: caplog.text)
        await peer.stop()
        assert "certificate verify failed" in caplog.text
        caplog.clear()
        peer = Peer(url, ca=files.ca)  # The broker wants a client's certificate, and says so after the handshake.
        await until(lambda: caplog.text)
        await peer.stop()
        assert re.search("certificate required|reset by peer|violation of protocol|Broken pipe", caplog.text)
        async with connected(url, ca=files.ca, cert=files.client, key=files.client_key) as peer:
            sent = [Message("in/a", bytes(size)) for size in (1, 200_000, 2, 3)]
            peer.session.publish(*sent)
            assert [await peer.next() for _ in sent] == sent


def test_a_password_too_long_for_mqtt_is_refused():
    with pytest.raises(InputError, match="65,535 bytes"):
        parse_broker("127.0.0.1", "x" * 70_000)


@pytest.mark.parametrize("name", ["broker.example", "impostor.example"])
@on_uvloop
async def test_a_silent_first_address_is_passed_over_and_the_name_is_still_verified(
    tmp_path, monkeypatch, caplog, name
):
    async def both_addresses(host, port, **options):
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (each, port)) for each in ("127.0.0.2", "127.0.0.1")]

    monkeypatch.setattr(asyncio.get_running_loop(), "getaddrinfo", both_addresses)
    monkeypatch.setattr(session, "KEEPALIVE_SECONDS", 1)  # paho 2.1's limit on a TLS handshake. In 2.2 it is 5 s.
    files = make_certificates(tmp_path, "broker.example")
    tls = f"certfile {files.server}", f"keyfile {files.server_key}"
    with Mosquitto(tmp_path, "allow_anonymous true", *tls) as broker, socket.create_server(("127.0.0.2", broker.port)):
        peer = Peer(f"mqtts://{name}:{broker.port}", ca=files.ca)
        if name == "broker.example":
            assert await peer.next() == "connected" and not caplog.text
        else:
            await until(lambda: "Hostname mismatch" in caplog.text)
        await peer.stop()

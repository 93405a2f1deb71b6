"""Restarts, second controllers and start order, with real processes."""

import dataclasses
import signal
import threading

import grpc
import pytest

from tests.support.networks import network
from tests.support.processes import Controller, agents, await_agents, eventually, refused, run, write_topology
from twinpath import Client, Demand, EventsMissedError
from twinpath.v1 import controller_pb2 as pb
from twinpath.v1 import controller_pb2_grpc
from twinpath_controller import Link, Node


def test_what_was_answered_survives_kill_9_and_retries_make_no_second_connection(running_on_each_store):
    controller, client = running_on_each_store
    held, stop = [], threading.Event()

    def churn():
        while not stop.is_set():
            held.append(client.connect(Demand("A", "C")).connection)
            if len(held) > 3:
                client.release(held.pop(1).id)

    first = client.connect(Demand("B", "D", "dedicated"), request_id="first")
    epoch, sequence = client.status().epoch, client.status().last_sequence
    thread = threading.Thread(target=churn)
    thread.start()
    for _ in range(2):
        eventually(lambda: client.status().routed_count > 30)
        controller.restart()
    eventually(lambda: client.status().routed_count > 5)
    stop.set()
    thread.join()
    assert [each.id for each in client.connections()] == [first.connection.id, *(each.id for each in held)]
    again = client.connect(Demand("B", "D", "dedicated"), request_id="first")
    assert again.repeated and again.connection.working == first.connection.working
    assert client.status().epoch > epoch and not client.audit().faults
    with pytest.raises(EventsMissedError):
        next(client.watch(after=sequence))


def test_a_graceful_stop_ends_streams_and_leaves_the_light_on(running):
    controller, client = running
    made = client.connect(Demand("A", "C")).connection
    with grpc.insecure_channel(controller.address) as channel:
        watch = controller_pb2_grpc.ControllerServiceStub(channel).WatchEvents(pb.WatchEventsRequest())
        next(watch)
        assert controller.stop() == 0
        with pytest.raises(grpc.RpcError, match="stopping"):
            list(watch)
    controller.start()
    assert client.connections() == [made] and client.get(made.id).history[0].description == "set up"


def test_a_second_controller_on_the_same_store_or_prefix_is_refused(running, tmp_path, broker, square):
    controller, client = running
    made = client.connect(Demand("A", "C")).connection
    assert "another controller is using" in refused(tmp_path, square, controller.state, 1, broker.url)
    assert "under the topic prefix 'twinpath'" in refused(tmp_path, square, tmp_path / "second", 1, broker.url)
    source = write_topology(square, tmp_path / "other.json")
    taken = run(
        "serve",
        source,
        f"--broker={broker.url}",
        f"--listen={controller.address}",
        "--state-dir",
        tmp_path / "third",
        status=1,
    )
    assert f"cannot listen on {controller.address}" in taken.stderr
    assert client.connections() == [made] and not client.audit().faults


def test_a_controller_that_was_frozen_while_another_took_over_is_fenced(running, tmp_path, broker, square):
    controller, _ = running
    controller.popen.send_signal(signal.SIGSTOP)
    with Controller(tmp_path / "new", square, broker.url) as successor, Client(successor.address) as client:
        await_agents(client)
        made = client.connect(Demand("A", "C")).connection
        controller.popen.send_signal(signal.SIGCONT)
        assert controller.popen.wait(30) == 1 and "has taken over" in controller.log.read_text()
        assert client.connections() == [made] and not client.audit().faults


def test_a_network_may_grow_but_not_lose_what_is_in_use(running, tmp_path, broker, square):
    controller, client = running
    made = client.connect(Demand("A", "B", "dedicated")).connection
    controller.stop(signal.SIGKILL)
    for topology, difference in (
        (network("BC CD DA AC", 4), "the link 'AB', which is gone"),
        (network("AB BC CD DA AC", 4, AB={"wavelengths": (1,)}), "wavelength 0 on 'AB'"),
    ):
        error = refused(tmp_path, topology, controller.state)
        assert f"connection '{made.id}'" in error and difference in error
    links = (Link("AE", "A", "E"), Link("EB", "E", "B"), *square.links)
    write_topology(
        dataclasses.replace(square, nodes=(Node("E"), *square.nodes), links=links, wavelengths=96),
        tmp_path / "topology.json",
    )
    with agents(tmp_path, "E", broker.url):
        controller.start()
        await_agents(client)
        assert client.connections() == [made] and client.connect(Demand("E", "C")).connection
        assert not client.audit().faults


def test_the_broker_may_start_last_and_restart_empty(tmp_path, square, each_broker):
    each_broker.stop()
    with agents(tmp_path, "ABCD", each_broker.url), Controller(tmp_path, square, each_broker.url) as controller:
        with Client(controller.address) as client:
            assert client.connect(Demand("A", "B")).reason == "node_offline" and not client.status().broker_connected
            each_broker.start()
            await_agents(client)
            made = client.connect(Demand("A", "B")).connection
            each_broker.stop(signal.SIGKILL)
            eventually(lambda: not client.status().broker_connected)
            assert not client.cut("AB").reported
            each_broker.start()
            eventually(lambda: client.get(made.id).active == "backup" and not client.status().offline_nodes)
            assert not client.audit().faults


def test_two_networks_share_a_broker_under_different_prefixes(running, tmp_path, broker, square):
    _, first = running
    flag = "--prefix=lab/two"
    with (
        agents(tmp_path, "ABCD", broker.url, flag),
        Controller(tmp_path / "two", square, broker.url, flag) as controller,
        Client(controller.address) as second,
    ):
        await_agents(second)
        second.connect(Demand("A", "B"))
        second.cut("AB")
        assert (
            not first.status().down_links
            and first.audit().cross_connect_count == 0 < second.audit().cross_connect_count
        )

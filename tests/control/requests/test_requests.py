"""Repeated requests, and how connections end."""

from tests.support.networks import ring
from twinpath import ConflictError
from twinpath_controller.control.tickets import Release


def test_a_request_id_gives_the_first_answer_also_after_a_restart(start):
    net = start(ring(1))
    first, blocked = (net.answer(net.request("A", "B", "dedicated", request_id=name)) for name in ("r1", "r2"))
    net.kill_controller()
    net.start_controller()
    assert net.answer(net.request("A", "B", "dedicated", request_id="r1")).connection == first.connection
    assert isinstance(net.answer(net.request("A", "C", "dedicated", request_id="r1")), ConflictError)
    release = Release(first.connection.id, request_id="r3")
    assert [net.answer(net.submit(release)) for _ in range(2)] == [True, True]
    assert net.answer(net.request("A", "B", "dedicated", request_id="r1")).connection.state == "released"
    assert net.answer(net.request("A", "B", "dedicated", request_id="r2")).reason == blocked.reason is not None
    assert not net.views()


def test_a_repeat_that_overtakes_the_first_answer_makes_no_second_connection(start):
    net = start(ring())
    first, again = [net.request("A", "B", request_id="r") for _ in range(2)]
    assert net.answer(again).connection == first.answer.connection and len(net.views()) == 1


def test_old_request_ids_are_forgotten_unless_their_connections_live(start):
    net = start(ring(), kept_requests=3)
    kept = net.connect("A", "B", request_id="kept")
    for number in range(5):
        net.release(net.connect("A", "C", request_id=f"r{number}"))
    assert net.connect("A", "B", request_id="kept") == kept
    assert not net.answer(net.request("A", "C", request_id="r0")).repeated


def test_streams_and_holding_times_end_connections_across_a_restart(start):
    net = start(ring())
    net.connect("A", "B", stream=1)
    other, timed = net.connect("A", "B", stream=2), net.connect("A", "B", holding=5)
    net.control.end_stream(object(), 1)
    net.run(1)
    assert [view.id for view in net.views()] == [other, timed]
    net.kill_controller()
    net.start_controller()
    net.run(1)
    assert [view.id for view in net.views()] == [timed]
    net.run(3.1)
    assert not net.views() and not net.disk.rows


def test_the_history_is_bounded(start):
    net = start(ring(), wait_to_restore=0)
    x = net.connect("A", "B")
    for _ in range(10):
        for change in (net.cut, net.repair):
            change("AB")
            net.run(3)
    history = net.state.connections.by_id[x].status.history
    assert len(history) == 32 and history[-1].state == "up"


def test_a_replayed_stream_does_nothing_again_even_where_a_request_was_refused(start):
    net = start(ring())
    net.connect("A", "B", id="y")
    tickets = [
        net.submit(Release("x", request_id="1")),
        net.request("A", "B", id="x", request_id="2"),
        net.request("A", "B", id="y", request_id="3"),
        net.request("A", "C", id="y", request_id="4"),
        net.submit(Release("y", request_id="5")),
    ]
    first = [type(net.answer(ticket)) for ticket in tickets]
    again = [type(net.answer(net.submit(ticket.request))) for ticket in tickets]
    assert again == first and [view.id for view in net.views()] == ["x"]


def test_a_repeat_on_a_new_stream_takes_the_connection_with_it(start):
    net = start(ring())
    x, again = (net.connect("A", "B", request_id="r", stream=stream) for stream in (1, 2))
    net.control.end_stream(object(), 1)
    net.settle()
    assert [view.id for view in net.views()] == [x] == [again]
    net.control.end_stream(object(), 2)


def test_a_history_outlasts_a_restart_and_is_not_inherited_with_an_id(start):
    net = start(ring())
    for name in ("kept", "reused"):
        net.connect("A", "B", id=name)
    net.run(1.2)
    net.submit(Release("reused"))
    net.connect("C", "D", id="reused")
    assert set(net.disk.tables[1]) == {"kept", "reused"}
    histories = {each.id: [entry.description for entry in each.history] for each in net.disk.read().connections}
    assert histories == {"kept": ["set up"], "reused": []}
    net.release("kept")
    assert set(net.disk.tables[1]) == {"reused"}

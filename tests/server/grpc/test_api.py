"""The gRPC contract, through the generated stubs, against a real lab."""

import queue
import time

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from tests.support.processes import eventually, scrape
from twinpath import BlockReason, Demand
from twinpath.v1 import controller_pb2 as pb
from twinpath.v1 import controller_pb2_grpc
from twinpath.v1 import resources_pb2 as resources

Code = grpc.StatusCode


@pytest.fixture
def channel(lab):
    with grpc.insecure_channel(lab.address) as channel:
        yield channel


@pytest.fixture
def stub(channel):
    return controller_pb2_grpc.ControllerServiceStub(channel)


def create(source="Seattle", destination="Houston", protection=0, **fields):
    return pb.CreateConnectionRequest(
        demand={"source": source, "destination": destination, "protection": protection}, **fields
    )


def refusal(call, *arguments, **options):
    with pytest.raises(grpc.RpcError) as caught:
        call(*arguments, **options)
    return caught.value.code(), caught.value.details()


def test_create_get_and_release(stub):
    made = stub.CreateConnection(create()).connection
    assert (made.state, made.active, made.demand.protection) == (
        resources.STATE_UP,
        resources.LEG_WORKING,
        resources.PROTECTION_SHARED,
    )
    assert (made.working.nodes[0], made.backup.nodes[-1]) == ("Seattle", "Houston")
    assert set(made.working.links).isdisjoint(made.backup.links)
    assert abs(made.create_time.seconds - time.time()) < 60
    found = stub.GetConnection(pb.GetConnectionRequest(connection_id=made.id)).connection
    assert (found.working, [entry.description for entry in found.history]) == (made.working, ["set up"])
    assert stub.ReleaseConnection(pb.ReleaseConnectionRequest(connection_id=made.id)).released
    assert refusal(stub.GetConnection, pb.GetConnectionRequest(connection_id=made.id))[0] == Code.NOT_FOUND
    assert refusal(stub.ReleaseConnection, pb.ReleaseConnectionRequest(connection_id=made.id))[0] == Code.NOT_FOUND
    assert not stub.ReleaseConnection(pb.ReleaseConnectionRequest(connection_id=made.id, allow_missing=True)).released


def test_blocking_is_an_answer_with_a_reason(stub):
    answers = [stub.CreateConnection(create("AB", "Seattle", resources.PROTECTION_DEDICATED)) for _ in range(9)]
    assert [each.outcome for each in answers] == [resources.OUTCOME_ROUTED] * 8 + [resources.OUTCOME_BLOCKED]
    assert answers[8].block_reason == resources.BLOCK_REASON_NO_CONTINUOUS_WAVELENGTH
    assert not answers[8].HasField("connection")


@pytest.mark.parametrize(
    ("request_", "code", "words"),
    [
        (create("Seatle"), Code.NOT_FOUND, "unknown node 'Seatle'; did you mean 'Seattle'?"),
        (create("Houston"), Code.INVALID_ARGUMENT, "both 'Houston'"),
        (pb.CreateConnectionRequest(), Code.INVALID_ARGUMENT, "needs a source"),
        (create(protection=9), Code.INVALID_ARGUMENT, "unknown protection 9"),
        (create(connection_id="x" * 201), Code.INVALID_ARGUMENT, "at most 200"),
        (create(connection_id="a\nb"), Code.INVALID_ARGUMENT, "cannot be printed"),
        (create(holding_duration={"seconds": -1}), Code.INVALID_ARGUMENT, "holding time"),
        (create(stream_scoped=True), Code.INVALID_ARGUMENT, "StreamOperations"),
    ],
)
def test_an_invalid_request_gets_a_status_that_names_the_cause_and_is_not_counted(lab, stub, request_, code, words):
    def counted():
        return sum(value for key, value in scrape(lab.metrics).items() if key[0] == "twinpath_requests_total")

    before = counted()
    found, message = refusal(stub.CreateConnection, request_)
    assert found == code and words in message
    assert counted() == before


def test_a_computed_route_is_what_would_be_made_and_reserves_nothing(lab, stub):
    route = stub.ComputeRoute(pb.ComputeRouteRequest(demand=create().demand))
    assert route.proven and lab.client.status().channels_in_use == 0
    made = stub.CreateConnection(create()).connection
    assert (made.working, made.backup) == (route.working, route.backup)


def test_pages_list_each_connection_once_while_others_come_and_go(lab, stub):
    ids = [lab.client.connect(Demand("Seattle", "Houston", "none")).connection.id for _ in range(7)]
    first = stub.ListConnections(pb.ListConnectionsRequest(page_size=3))
    lab.client.release(ids[0])
    ids.append(lab.client.connect(Demand("Boulder", "XY")).connection.id)
    second = stub.ListConnections(pb.ListConnectionsRequest(page_size=5, page_token=first.next_page_token))
    assert [each.id for each in (*first.connections, *second.connections)] == ids and not second.next_page_token
    for wrong in ({"page_token": "links-1"}, {"page_size": -1}):
        assert refusal(stub.ListConnections, pb.ListConnectionsRequest(**wrong))[0] == Code.INVALID_ARGUMENT


def test_a_stream_applies_operations_in_order_and_outlives_bad_ones(stub):
    release = {"release": {"connection_id": "x"}}
    batches = [
        [{"create": create(connection_id="x")}, {"create": create("Nowhere")}, {}, release],
        [release, {"create": create("Boulder", connection_id="x")}, {"create": create(connection_id="x")}],
    ]
    responses = stub.StreamOperations(iter([pb.StreamOperationsRequest(operations=batch) for batch in batches]))
    results = [result for response in responses for result in response.results]
    kinds = [result.error.code or result.WhichOneof("kind") for result in results]
    assert kinds == [
        "create",
        Code.NOT_FOUND.value[0],
        Code.INVALID_ARGUMENT.value[0],
        "release",
        Code.NOT_FOUND.value[0],
        "create",
        Code.ALREADY_EXISTS.value[0],
    ]
    assert "Nowhere" in results[1].error.message
    assert [each.demand.source for each in stub.ListConnections(pb.ListConnectionsRequest()).connections] == ["Boulder"]


def test_a_batch_may_hold_4096_operations_and_no_more(stub):
    def send(count):
        batch = pb.StreamOperationsRequest(
            operations=[{"release": {"connection_id": "x", "allow_missing": True}}] * count
        )
        return sum(len(response.results) for response in stub.StreamOperations(iter([batch])))

    assert send(4096) == 4096
    code, message = refusal(send, 4097)
    assert code == Code.INVALID_ARGUMENT and "4,096" in message


def test_what_is_scoped_to_a_stream_goes_when_its_client_vanishes(lab, stub):
    requests = queue.Queue()
    call = stub.StreamOperations(iter(requests.get, None))
    requests.put(
        pb.StreamOperationsRequest(
            operations=[{"create": create(connection_id="kept")}, {"create": create(stream_scoped=True)}]
        )
    )
    eventually(lambda: len(lab.client.connections()) == 2)
    call.cancel()
    requests.put(None)
    eventually(lambda: [each.id for each in lab.client.connections()] == ["kept"])


def test_a_holding_time_ends_a_connection(lab):
    connection = lab.client.connect(Demand("Seattle", "XY"), holding_seconds=0.3).connection
    assert connection.expire_time == pytest.approx(connection.create_time + 0.3)
    eventually(lambda: not lab.client.connections())


def test_the_topology_and_the_map_can_be_read(lab, stub):
    topology = stub.GetTopology(pb.GetTopologyRequest()).topology
    assert (len(topology.nodes), len(topology.links), topology.wavelengths) == (16, 25, 8)
    expected = {}
    for protection in ("dedicated", "shared"):
        made = lab.client.connect(Demand("Seattle", "XY", protection)).connection
        for path, use in ((made.working, "WORKING"), (made.backup, protection.upper())):
            expected |= {(link, path.wavelength): f"CHANNEL_USE_{use}" for link in path.links}
    first = stub.ListLinkChannels(pb.ListLinkChannelsRequest(page_size=20))
    rows = [*first.links, *stub.ListLinkChannels(pb.ListLinkChannelsRequest(page_token=first.next_page_token)).links]
    found = {
        (row.link, index): resources.ChannelUse.Name(use) for row in rows for index, use in enumerate(row.channels)
    }
    assert len(found) == 200 and {key: use for key, use in found.items() if use != "CHANNEL_USE_FREE"} == expected


def test_a_watcher_resumes_from_a_sequence_number_or_is_told_that_it_cannot(lab, stub):
    call = stub.WatchEvents(pb.WatchEventsRequest())
    start = next(call).last_sequence
    call.cancel()
    lab.client.release(lab.client.connect(Demand("Seattle", "XY"), id="w").connection.id)
    call = stub.WatchEvents(pb.WatchEventsRequest(after_sequence=start))
    events = next(call).events
    call.cancel()
    assert [(each.sequence - start, each.kind, each.subject) for each in events] == [
        (1, resources.EVENT_KIND_CONNECTION_CREATED, "w"),
        (2, resources.EVENT_KIND_CONNECTION_RELEASED, "w"),
    ]
    assert refusal(next, stub.WatchEvents(pb.WatchEventsRequest(after_sequence=start + 99)))[0] == Code.OUT_OF_RANGE


def test_health_and_reflection(channel):
    for service in ("", "twinpath.v1.ControllerService"):
        checked = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service))
        assert checked.status == health_pb2.HealthCheckResponse.SERVING
    database = ProtoReflectionDescriptorDatabase(channel)
    assert {"twinpath.v1.ControllerService", "twinpath.v1.PlantService"} <= set(database.get_services())
    assert database.FindFileContainingSymbol("twinpath.v1.Connection").name == "twinpath/v1/resources.proto"


def test_the_metrics_follow_what_happens(lab):
    before = scrape(lab.metrics)
    assert all(("twinpath_blocked_total", "rearrange", "none", reason) in before for reason in BlockReason)
    assert before["twinpath_requests_total", "rearrange", "failed", "shared"] == 0
    answers = lab.client.connect_many([Demand("AB", "Seattle", "dedicated")] * 10)
    link = answers[0].connection.working.links[0]
    assert scrape(lab.metrics)["twinpath_link_channels", link, "free"] == 0
    lab.client.cut(link)
    after = scrape(lab.metrics)
    switched = sum(each.active == "backup" for each in lab.client.connections())
    grown = {
        ("twinpath_requests_total", "rearrange", "routed", "dedicated"): 8,
        ("twinpath_requests_total", "rearrange", "blocked", "dedicated"): 2,
        ("twinpath_blocked_total", "rearrange", "dedicated", "no_continuous_wavelength"): 2,
        ("twinpath_connections", "dedicated", "degraded"): 8,
        ("twinpath_link_up", link): -1,
        ("twinpath_decision_seconds_count",): 10,
        ("twinpath_setup_seconds_count",): 8,
        ("twinpath_recovery_seconds_count",): switched,
    }
    assert switched and {key: after[key] - before[key] for key in grown} == grown
    assert sum(value for key, value in after.items() if key[0] == "twinpath_agent_up") == 16

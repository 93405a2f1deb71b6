"""Errors carry google.rpc details, as a stock client reads them."""

import grpc
import pytest
from google.rpc import error_details_pb2 as details
from google.rpc import status_pb2
from grpc_status import rpc_status

from twinpath import Demand
from twinpath.v1 import controller_pb2 as pb
from twinpath.v1.controller_pb2_grpc import ControllerServiceStub

MISTYPED = pb.CreateConnectionRequest(demand={"source": "Seatle", "destination": "XY"})


@pytest.fixture
def stub(lab):
    with grpc.insecure_channel(lab.address) as channel:
        yield ControllerServiceStub(channel)


def status_of(method, request):
    with pytest.raises(grpc.RpcError) as caught:
        method(request)
    return rpc_status.from_call(caught.value)


def detail(status, kind):
    (found,) = [each for each in status.details if each.Is(kind.DESCRIPTOR)]
    return kind.FromString(found.value)


def test_what_is_not_found_is_named_on_a_call_and_on_a_stream(stub):
    status = status_of(stub.CreateConnection, MISTYPED)
    assert detail(status, details.ErrorInfo) == details.ErrorInfo(reason="NOT_FOUND", domain="twinpath")
    assert detail(status, details.ResourceInfo) == details.ResourceInfo(resource_type="node", resource_name="Seatle")
    (response,) = stub.StreamOperations(iter([pb.StreamOperationsRequest(operations=[{"create": MISTYPED}])]))
    assert status_pb2.Status.FromString(response.results[0].error.SerializeToString()) == status


@pytest.mark.parametrize(
    ("method", "fields", "field"),
    [
        *((f"{verb}Connection", {}, "connection_id") for verb in ("Get", "Release", "Update", "Switch")),
        ("DrainLink", {}, "link"),
        ("UndrainLink", {}, "link"),
        ("PredictFailure", {}, "failure"),
        ("CreateConnection", {}, "demand"),
        ("ListConnections", {"states": [99]}, "states"),
        ("UpdateConnection", {"connection_id": "x", "update_mask": {"paths": ["demand.source"]}}, "update_mask"),
        ("UpdateConnection", {"connection_id": "x", "demand": {"pinned": True}, "labels": {"a": ""}}, "update_mask"),
    ],
)
def test_a_missing_or_wrong_field_is_an_invalid_argument(stub, method, fields, field):
    status = status_of(getattr(stub, method), getattr(pb, f"{method}Request")(**fields))
    assert status.code == grpc.StatusCode.INVALID_ARGUMENT.value[0]
    assert detail(status, details.BadRequest).field_violations[0].field == field


def test_a_switch_with_no_backup_is_a_failed_precondition(stub, lab):
    lab.client.connect(Demand("AB", "XY", "none"), id="bare")
    status = status_of(stub.SwitchConnection, pb.SwitchConnectionRequest(connection_id="bare"))
    assert status.code == grpc.StatusCode.FAILED_PRECONDITION.value[0]


def test_a_long_message_does_not_outgrow_the_trailers(stub):
    status = status_of(stub.GetConnection, pb.GetConnectionRequest(connection_id="東" * 199 + "\x01"))
    assert status.code == grpc.StatusCode.INVALID_ARGUMENT.value[0]

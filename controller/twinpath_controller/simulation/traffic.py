"""A traffic matrix, as the Python API takes it."""

import math
from collections.abc import Mapping

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Demand
from twinpath_common.topology.model import Topology
from twinpath_common.workload import Matrix

Weights = Mapping[tuple[str, str], float]
"""The relative rate of requests for each source and destination."""


def matrix_of(topology: Topology, weights: Weights | None) -> Matrix | None:
    if weights is None:
        return None
    for (source, destination), weight in weights.items():
        topology.check_demand(Demand(source, destination))
        if not 0 <= weight < math.inf:
            raise InputError(f"the traffic from {source!r} to {destination!r} must be 0 or more, not {weight}")
    index = topology.node_index
    if not (entries := sorted((index[a], index[b], float(weight)) for (a, b), weight in weights.items() if weight)):
        raise InputError("the matrix has no traffic")
    return Matrix(*zip(*entries, strict=True))

"""A prediction is what the cut then does."""

import pytest

from tests.support.scenes import loaded
from twinpath_controller.planning.what_if import predict


@pytest.mark.parametrize("seed", range(20))
def test_a_what_if_changes_nothing_and_foretells_the_cut(seed):
    net, rng = loaded(seed)
    links = rng.choice([*([link] for link in net.topology.link_index), *net.topology.ports.values()])
    before = {view.id: view for view in net.views()}
    queries = net.control.queries
    impacts = predict(net.topology, net.routing, queries.service(), queries.copy_connections(), links)
    net.settle()
    assert {view.id: view for view in net.views()} == before
    net.cut(*links)
    net.settle()
    assert impacts and {each.connection.id: each.connection for each in impacts} == {
        view.id: view for view in net.views() if view != before[view.id]
    }
    assert all(
        each.interrupted == (not set(links).isdisjoint(before[each.connection.id].working.links)) for each in impacts
    )

import pytest

from tests.support.virtual import VirtualNetwork


@pytest.fixture(params=["plant", "memory"])
def start(request):
    """Starts a virtual network, which must end with a clean audit. Its agents switch by themselves, or do not."""
    made = []

    def start(topology, **options):
        made.append(VirtualNetwork(topology, **{"devices": request.param, **options}))
        return made[-1]

    yield start
    for net in made:
        net.settle()
        assert not net.audit().faults and not net.refusals
        assert all((net.light(view.id) is None) == (view.state == "down") for view in net.views())

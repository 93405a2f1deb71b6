"""Reloads on the virtual network, in the steps that the server takes."""

from twinpath_common.plant.layout import layout_of
from twinpath_common.topology.links import fibres_of


def reloading(net, topology, outcome, tries=300, build=1):
    """Yield whenever a moment is to pass. `outcome` gets the `Reload` if it succeeds. Raises `NotAllowedError`."""

    def rest():
        for _ in range(tries):
            if controller.leader is not leader or (not controller.is_frozen and control.queries.is_at_rest()):
                break
            yield

    controller, answers = net.leading, []
    leader = controller.leader
    (control := leader.control).hold_requests(True)
    try:
        yield from rest()
        reload = control.prepare_reload(control.snapshot(), controller.new_router(topology))
        yield from [None] * build  # The new parts are built meanwhile.
        leader.reload(reload, lambda is_done: (answers.append(is_done), is_done and outcome.append(reload)))
        while not answers and controller.leader is leader:
            yield
        yield from rest()
    finally:
        control.hold_requests(False)
        controller.wake()


def reload(net, topology, timing):
    """Reload the controller, and have the plant and the agents follow."""
    outcome = []
    for _ in reloading(net, topology, outcome):
        net.run(0.001)
        if outcome and net.topology is not topology:
            net.topology = net.plant.topology = topology
            net.plant.cuts_file.follow(fibres_of(topology))
            net.plant.layout = layout_of(topology, timing)
            net.plant.core.use(net.plant.layout)
    return outcome[0]

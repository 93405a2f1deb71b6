"""Keeps one attempt of recovery away from a connection's setbacks, and from the foreign channels that it is on."""

import contextlib
from collections.abc import Callable, Iterator

from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.plans.executor import Plan


@contextlib.contextmanager
def keeping_away(states: ConnectionStates, record: ConnectionRecord) -> Iterator[Callable[[Plan], bool]]:
    """Close links to the searches, and yield a test for the plans that need no search.

    An end node that has refused is on every lightpath, so it cannot be avoided. A dark connection tries the node's
    other links. A lit connection asks it for nothing more, but can still reserve a shared backup.
    """

    def is_allowed(plan: Plan) -> bool:
        _, layout, demand, *_ = plan.changes[0]
        new = [path for path in layout.cross_connected(demand) if path not in record.cross_connected()]
        return not (new and end_has_refused and not is_dark) and all(closed.isdisjoint(path.links) for path in new)

    ports, is_dark, closed = states.connections.map.topology.ports, states.is_dark(record), set[str]()
    end_has_refused = states.setbacks.refusal_at_an_end(record)
    for path, node, _, is_refusal, _ in states.setbacks.in_force(record):
        if not is_refusal:
            closed.update(path.links)
        elif node not in record.demand[:2]:
            closed.update(ports[node])
        elif is_dark:
            closed.update(set(ports[node]).intersection(path.links))
    closed.update(link for link, wavelength in record.layout.channels() if (link, wavelength) in states.links.foreign)
    with states.connections.map.closing(closed):
        yield is_allowed

"""Replays a simulation's log with the plain reference, and checks every state that the network passes through."""

from tests.support.reference import Reference, channels
from twinpath import Lightpath, Protection


def path_of(found):
    return found and Lightpath(tuple(found["nodes"]), tuple(found["links"]), found["wavelength"])


def check_admission(topology, before, after, request):
    """`before` and `after` have each existing connection's (demand, working, backup), and `request` has the new one's.

    While traffic moves, each rerouted connection has both of its working lightpaths. A backup is absent then if it
    needs a channel that still carries traffic. At the end every protected connection has its backup.
    """
    rerouted = [name for name in before if before[name][1] != after[name][1]]
    assert not any(before[name][0].pinned for name in before if before[name] != after[name])
    lit = set().union(*(channels(before[name][1]) for name in rerouted))
    leaving = [(before[name][0]._replace(protection=Protection.NONE), before[name][1], None) for name in rerouted]
    moving = [
        (demand, working, None if channels(backup) & lit else backup) for demand, working, backup in after.values()
    ]
    Reference(topology, [*leaving, *moving]).assert_sound()
    final = Reference(topology, [*after.values(), request])
    final.assert_sound()
    assert all(bool(backup) == (demand.protection != "none") for demand, _, backup in final.held)
    if rerouted:
        final.assert_survives_any_cut()


def replay(topology, template, events):
    """Return how many connections each admission rerouted."""
    held, counts = {}, []
    for event in events:
        if event["event"] == "release":
            del held[event["id"]]
        elif event["event"] == "admit":
            after = dict(held)
            for each in event["moved"]:
                after[each["id"]] = (*held[each["id"]][:2], path_of(each["backup"]))
            for each in event["rerouted"]:
                after[each["id"]] = held[each["id"]][0], path_of(each["working"]), path_of(each["backup"])
                assert after[each["id"]][1] != held[each["id"]][1]
            demand = template._replace(source=event["source"], destination=event["destination"])
            check_admission(
                topology, held, after, request := (demand, path_of(event["working"]), path_of(event["backup"]))
            )
            held = after | {event["id"]: request}
            counts.append(len(event["rerouted"]))
    return counts

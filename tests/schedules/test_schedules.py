"""A few seeded schedules, and that the checks stay tied to the manual. `make schedules` and `make mutants` run more."""

import re

import pytest

from tests.schedules import devices
from tests.schedules.excuses import Excuse
from tests.schedules.mutants import MUTANTS, NOT_IN_THE_SCHEDULES, mutant
from tests.schedules.mutate import ALL, patched_sources
from tests.schedules.schedule import Schedule
from tests.support.cases import cases
from tests.support.processes import ROOT


def section(title):
    return (ROOT / "docs" / "failures.md").read_text().split(f"## {title}\n")[1].split("\n## ")[0]


@pytest.mark.parametrize(
    "seed",
    [
        *range(cases(100, 8)),
        209,
        7701846,
        7703230,
        8501956,
        8603877,
        8604960,
        8605951,
        8606908,
        12003179,
        12003789,
        12005569,
        12100987,
        12103941,
        12104714,
        18001787,
        19001374,
        22000312,
        23027658,
        24001635,
        25011154,
        26000474,
        27010609,
        28007333,
        29001493,
        29027444,
        34009764,
        34010139,
        35001084,
        36017473,
        38004053,
        *range(10_000_000, 10_000_000 + 5 * cases(20, 2), 5),
    ],
)
def test_the_promises_hold_through_a_schedule(seed):
    Schedule(seed).run()


DEVICE_FAULTS = {
    11002474: "recovery is tried again after another connection's pause",
    11003429: "a laser's light is still on its way",
    11106094: "a question about a dark receiver is no switchover",
    11113298: "an end refuses to leave channels that were given up",
    29000287: "an end begins to switch just as a laser comes back",
    11113650: "a refused release is not retried once its number is in use again",
    11114673: "a late release at an earlier end of the number",
    11115618: "a late release of a number that has other ends now",
    11116675: "a restart of the plant repairs a laser",
    11116873: "a refused lightpath is made with the whole table",
    11116929: "a node goes offline while a set-up waits for its light",
    11116972: "a receiver stays dark after its removal is refused",
    11118808: "a cut ends the setback of a dark lightpath",
    11201517: "a selector is refused while its input is being removed",
    11203598: "a lightpath that its ends refused to remove has light again",
    13104504: "a late release at an end of a lost connection, whose cross-connect is still there",
    13106268: "a laser is repaired during an outage that a cut began",
    13109919: "one end has moved before the controller hears that the other's selector has refused",
    15005317: "an update replaces the backup of a dark connection, and one end is on that backup, whose laser is dead",
    16002555: "one lightpath of a set-up meets a foreign channel, and the other's receiver is dark",
    19001980: "a half-dark backup that one end is on is taken down to make room",
    20002750: "two reloads renumber the ports of an offline node, whose device has refused a selector",
    21002650: "an end has switched onto a damped link, and the other end has refused to",
    22007851: "a drain moves a backup that a blind end has not been heard to leave",
    14007782: "a laser is repaired before a switchover's commands arrive, and the ends refuse to remove the old lightpath",
}


@pytest.mark.parametrize("seed", list(DEVICE_FAULTS)[: cases(len(DEVICE_FAULTS), 2)], ids=DEVICE_FAULTS.get)
def test_the_promises_hold_through_a_rare_order_of_device_faults(seed):
    Schedule(seed).run()


def test_recovery_reroutes_for_a_connection_whose_home_is_reserved_wherever_a_request_would(monkeypatch):
    monkeypatch.setattr(devices, "is_chosen", lambda seed: False)
    Schedule(9115259).run()


def test_a_schedule_replays():
    runs = [Schedule(6), Schedule(6)]
    for run in runs:
        run.run()
    assert runs[0].net.events == runs[1].net.events and len(runs[0].net.events) > 50


def test_each_excuse_is_a_sentence_of_the_manual():
    sentences = " ".join(section("What is not promised").split())
    assert [excuse.value for excuse in Excuse if f"- **{excuse.value}" not in sentences] == []


def test_each_promise_has_a_mutant_unless_the_schedules_cannot_exercise_it():
    rows, known = (
        re.findall(r"^\| (.+?) \|", section("What is promised"), re.MULTILINE)[1:],
        [*MUTANTS, *NOT_IN_THE_SCHEDULES],
    )
    assert [row for row in rows if not row.startswith(tuple(known))] == [] and len(rows) == len(known)


def test_every_mutant_still_applies_and_a_stale_one_is_an_error():
    for each in ALL:
        for path, source in patched_sources(each).items():
            compile(source, path, "exec")
    with pytest.raises(LookupError, match="no longer applies"):
        patched_sources(mutant("stale", "twinpath_controller.control.turns", "no such text", ""))

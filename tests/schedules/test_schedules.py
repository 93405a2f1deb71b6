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
        7701846,
        7703230,
        8501956,
        8603877,
        8604960,
        8605951,
        8606908,
        11002474,
        11003429,
        *range(10_000_000, 10_000_000 + 5 * cases(20, 2), 5),
    ],
)
def test_the_promises_hold_through_a_schedule(seed):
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

"""A few seeded fault schedules. `make schedules` runs many."""

import pytest

from tests.support.fault_simulation import FaultSimulation


@pytest.mark.parametrize("seed", [*range(150), 4000265, 4105649, 4111564, 4302093])
def test_the_promises_hold_through_a_fault_schedule(seed):
    FaultSimulation(seed).run()


def test_a_fault_schedule_replays():
    runs = [FaultSimulation(8), FaultSimulation(8)]
    for run in runs:
        run.run()
    assert runs[0].net.events == runs[1].net.events and len(runs[0].net.events) > 50

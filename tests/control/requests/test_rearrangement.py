"""Backups are moved on a live network."""

import pytest

from tests.support.cases import cases
from tests.support.reference import random_demand
from tests.support.scenes import loaded
from twinpath_controller.control.tickets import Compute, Create


@pytest.mark.parametrize("protection", ["dedicated", "shared"])
@pytest.mark.parametrize("delay", [0.0001, 0.0011, 0.003])
def test_a_cut_in_the_middle_of_a_rearrangement_darkens_nothing_for_good(protection, delay):
    tried = 0
    for seed in range(cases(12, quick=4)):
        net, rng = loaded(seed, 18 if protection == "dedicated" else 26, [protection])
        plans = (
            net.answer(net.submit(Compute(random_demand(rng, net.topology, False, [protection])))) for _ in range(60)
        )
        if plan := next((each for each in plans if each.moved), None):
            tried += 1
            ids, rows = [view.id for view in net.views()], dict(net.disk.rows)
            ticket = net.submit(Create(plan.connection.demand))
            if delay < 0.001:  # The cut is made, and not yet reported, when the request is decided.
                net.cut(net.view(plan.moved[0]).working.links[0])
                net.run(0.0001)
            else:
                net.run_until(lambda net=net, rows=rows: net.disk.rows.keys() > rows.keys())
                written = {name for name, row in net.disk.rows.items() if rows.get(name) != row}
                assert written > set(plan.moved), "the request and its moves are one transaction"
            net.run(delay)
            net.cut(net.view(plan.moved[0]).working.links[0])
            net.settle()
            assert ticket.answer and all(map(net.light, ids)) and not net.audit().faults and not net.refusals
    assert tried >= cases(3, quick=1)

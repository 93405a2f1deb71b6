"""An audit while the network changes."""

import pytest

from tests.support.networks import three_ways


@pytest.mark.parametrize("delay", [0, 0.0005, 0.001, 0.002])
def test_an_audit_and_a_resync_during_a_set_up_spare_its_cross_connects(start, delay):
    net = start(three_ways())
    ticket = net.request("A", "Z", "dedicated")
    net.run(0.0001 + delay)
    net.control.resend_tables("ABZ")
    findings = net.audit()
    assert (findings.faults, findings.cross_connects) == ([], 5)
    assert net.light(net.answer(ticket).connection.id)

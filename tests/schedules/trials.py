"""Single faults on a network that is at rest, for the promises that have a time limit. A schedule ends with one."""

import math

from tests.support.faulty.store import Disk
from tests.support.reference import random_demand
from twinpath_controller.control.tickets import Compute


def cut_and_expect_light(schedule, seconds, with_takeover=False):
    """Every protected connection that was up is lit again after one link or risk group fails."""
    net, topology = schedule.net, schedule.net.topology
    promised = [view for view in schedule.views_at_rest if view.state == "up" and view.demand.protection != "none"]
    if with_takeover:
        promised = [view for view in promised if not view.stream_scoped]
    in_use = [[link] for view in promised for link in net.light_of(view)]
    net.cut(*schedule.rng.choice([*in_use, *in_use, *topology.risk_groups.values(), schedule.faults.links[:1]]))
    net.run(0.1)
    schedule.expect(lambda: all(net.plant.is_lit(view.number) for view in promised), seconds, "a cut is not recovered")
    schedule.counts["protected connections lit in time after a cut"] += len(promised)


def cut_while_an_algorithm_runs(schedule):
    schedule.net.solver_seconds = [1.9]
    schedule.client.send(Compute(random_demand(schedule.rng, schedule.net.topology)))
    schedule.net.run(0.01)
    cut_and_expect_light(schedule, 0.5)


def leader_alone_loses_the_broker(schedule):
    net, leading, end = schedule.net, schedule.net.leading, schedule.net.now + 5
    net.broker.cut(leading, silently=schedule.rng.random() < 0.5)
    cut_and_expect_light(schedule, 4.9, with_takeover=True)
    schedule.expect(lambda: net.leading not in (None, leading), end - net.now, "the leader does not give way")


def store_comes_back_one_commit_short(schedule):
    """The leader dies with it. The standby must wait, and take over when the newer store is back."""
    net, terms = schedule.net, schedule.net.terms
    older, schedule.stores.listens = net.disk.backup(), True
    schedule.connect()
    schedule.expect(lambda: not schedule.client.pending, 1, "a request is not answered")
    newer = net.disk.backup()
    net.kill_controller()
    net.disk.restore(older)
    net.run(2)
    if net.terms == terms:  # Otherwise the request was blocked, and no agent has seen its commit.
        net.disk.restore(newer)


def leader_fails(schedule):
    net = schedule.net
    is_frozen = net.disk.lease and schedule.rng.random() < 0.5
    net.leading.freeze() if is_frozen else net.leading.kill()
    cut_and_expect_light(schedule, 0.5 + net.disk.lease * bool(is_frozen), with_takeover=True)


def broker_restarts_under_traffic(schedule):
    """No controller takes over, since neither is better off than the other."""
    net, terms = schedule.net, schedule.net.terms
    for _ in range(3):
        schedule.connect()
        net.run(schedule.rng.choice([0.001, 0.002, 0.3]))
        net.broker.stop()
        net.run(schedule.rng.choice([0, 0, 3]))
        net.broker.start()
        schedule.expect(lambda: net.control and net.leading.leader.is_connected, 2.1, "the broker is not rejoined")
        if schedule.rng.random() < 0.7:
            schedule.expect(schedule.is_in_service, 2.5, "nodes stay offline after a restart of the broker")
    schedule.expect(schedule.is_in_service, 2.5, "nodes stay offline after a restart of the broker")
    assert net.terms == terms, "a restart of the broker caused a takeover"


def table_is_past_the_brokers_limit(schedule):
    net, broker = schedule.net, schedule.net.broker
    broker.sizes.clear()
    net.control.resend_tables(net.agents)
    net.run(0.1)
    sizes = dict(broker.sizes)
    broker.packet_limit, broker.reconnect_seconds = max(sizes.values()) - 10, 0
    broker.stop()
    broker.start()
    net.run(2)
    small = {node for node, size in sizes.items() if size <= broker.packet_limit - 5}
    for _ in range(10):
        net.run(0.1)
        assert small.isdisjoint(net.state.nodes.offline), "one node's table keeps others offline"
    broker.packet_limit = math.inf


def agent_falls_silent(schedule):
    """A set-up is answered all the same, and afterwards nothing new is routed through the node."""
    net, rng = schedule.net, schedule.rng
    node = rng.choice(schedule.faults.nodes)
    net.disconnect(node, will=False)
    schedule.connect()
    schedule.expect(
        lambda: not schedule.client.pending, 2 * net.policy.ack_timeout + 0.5, "a set-up waits for a silent agent"
    )
    schedule.expect(lambda: node in net.state.nodes.offline, 5.2, "a silent agent is not noticed")
    for _ in range(5):
        plan = net.answer(net.submit(Compute(random_demand(rng, net.topology, False)))).connection
        assert not plan or node not in (*plan.working.nodes, *(plan.backup.nodes if plan.backup else ()))


def second_controller_has_another_store(schedule):
    net, leading = schedule.net, schedule.net.leading
    second = net.launch_controller(Disk(net.disk.lease), standby=schedule.rng.random() < 0.5)
    net.run(2)
    assert net.leading is leading and not second.store.database.commits, "a second controller has taken the agents"
    assert second.store_error if second.standby else not second.is_alive
    second.kill()


def trials_for(net):
    trials = [cut_while_an_algorithm_runs, cut_while_an_algorithm_runs, broker_restarts_under_traffic]
    trials += [table_is_past_the_brokers_limit, agent_falls_silent, second_controller_has_another_store]
    return trials + (
        [leader_alone_loses_the_broker, leader_fails, store_comes_back_one_commit_short] * 2 if net.with_standby else []
    )

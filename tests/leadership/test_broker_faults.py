"""A broker that restarts, or that only one controller can reach, with real processes."""

import signal
import time

import pytest

from tests.support.processes import Nats, eventually, free_port, run
from tests.support.proxy import Proxy
from tests.support.testbeds import Bench, await_log, connect, gauge
from twinpath import Client, Demand, UnavailableError


def test_every_node_comes_back_after_each_of_many_restarts_under_traffic(tmp_path, each_broker):
    with Bench(tmp_path, each_broker) as bench:
        client = bench.client(controller := bench.controller())
        kept = connect(client, "kept")
        for restart in range(5):
            client.release(client.connect(Demand("A", "C")).connection)
            each_broker.stop(signal.SIGKILL)
            each_broker.start()
            await_log(controller, "connected to the broker", restart + 2)
            eventually(lambda: not client.status().offline_nodes)
        assert bench.was_never_dark(kept) and not client.audit().faults


@pytest.mark.parametrize("how", ["refusing", "silent"])
def test_a_leader_that_alone_loses_the_broker_gives_way(tmp_path, broker, store_flags, how):
    with Bench(tmp_path, broker) as bench, Proxy(broker.port) as proxy:
        leader = bench.controller("--standby", *store_flags, broker=f"mqtt://127.0.0.1:{proxy.port}")
        standby = bench.controller("--standby", *store_flags)
        client = bench.client(leader, standby)
        shared, spared = connect(client, "shared"), connect(client, "spared", "CD")
        setattr(proxy, how, True)
        bench.cut("AB")
        eventually(lambda: client.get("shared").active == "backup" and bench.is_lit(shared))
        assert "gives way" in leader.log.read_text() and bench.was_never_dark(spared)
        eventually(lambda: [gauge(leader, "leader"), gauge(leader, "standby"), gauge(standby, "leader")] == [0, 0, 1])
        setattr(proxy, how, False)
        eventually(lambda: gauge(leader, "standby") == 1)
        assert gauge(standby, "leader") == 1 and not client.audit().faults


def test_the_lock_stays_where_it_is_while_neither_controller_has_the_broker(tmp_path, broker, store_flags):
    with Bench(tmp_path, broker) as bench:
        leader, standby = (bench.controller("--standby", *store_flags) for _ in range(2))
        client = bench.client(leader, standby)
        epoch = client.status().epoch
        broker.stop(signal.SIGKILL)
        await_log(standby, "not ready to take over")
        time.sleep(3)  # Longer than a leader waits before it gives way.
        broker.start()
        eventually(lambda: gauge(standby, "standby") == 1 and not client.status().offline_nodes)
        assert client.status().epoch == epoch and "leading" not in standby.log.read_text()


@pytest.mark.parametrize("cause", ["it has no connection to the broker", "it hears no agent and no leader"])
def test_a_standby_with_the_wrong_broker_says_that_it_is_not_ready_and_does_not_take_over(tmp_path, broker, cause):
    (tmp_path / "other").mkdir()
    with Bench(tmp_path, broker) as bench, Nats(tmp_path / "other") as other:
        client = bench.client(leader := bench.controller("--standby"))
        shared = connect(client, "shared")
        wrong = other.url if "hears" in cause else f"mqtt://127.0.0.1:{free_port()}"
        standby = bench.controller("--standby", broker=wrong)
        await_log(standby, f"not ready to take over: {cause}")
        assert cause in run("status", "--check", f"--controller={standby.address}", status=1).stderr
        assert gauge(standby, "standby") == 0
        leader.stop()
        with Client(f"{leader.address},{standby.address}", retry=False) as both:
            with pytest.raises(UnavailableError, match="stands by without its broker"):
                both.status()
        leader.start()
        bench.cut("AB")
        eventually(lambda: client.get("shared").active == "backup" and bench.is_lit(shared))
        assert "leading" not in standby.log.read_text()

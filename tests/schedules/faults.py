"""The faults of a schedule. Each method begins a fault or ends one, and they overlap freely."""

import math


class Faults:
    def __init__(self, net, rng, stores):
        self.net, self.rng, self._stores = net, rng, stores
        self.nodes, self.links = list(net.topology.node_index), list(net.topology.link_index)
        self._backup = self._newest = self._restored = None
        self._has_gone_back = False
        kinds = {self.drain: 3, self.agent: 6, self.device: 2, self.controller: 4, self.freeze: 2, self.full_disk: 2}
        kinds |= {self.broker: 1, self.restart_broker: 2, self.lose_broker: 2, self.limit_packets: 2, self.go_back: 5}
        kinds |= {self.database: 3, self.lose_database: 2} if net.disk.lease else {}
        share = rng.choice([0.1, 0.25, 0.25, 0.5, 1])
        self.weights = {self.cut: 8, self.repair: 8} | {kind: kinds[kind] for kind in kinds if rng.random() < share}
        """Most schedules have only a few kinds of fault. With all of them, the network is seldom in service."""

    def _any_controller(self):
        return self.rng.choice([self.net.leading or self.net.controllers[0], *self.net.controllers])

    def cut(self):
        topology = self.net.topology
        failures = [[link] for link in self.links] + list(topology.risk_groups.values()) + list(topology.ports.values())
        if len(self.net.cut_links) < 3:
            self.net.cut(*self.rng.choice(failures))

    def repair(self):
        if self.net.cut_links:
            self.net.repair(self.rng.choice(sorted(self.net.cut_links)))

    def drain(self):
        if self.net.control and self.net.leading.leader.holds_lock:
            drained = self.net.state.links.drained
            link = self.rng.choice(sorted(drained) or self.links)
            self.net.set_drained(link, link not in drained)

    def agent(self):
        net, absent = (
            self.net,
            [each for each in self.nodes if each in self.net.deaf or not self.net.is_connected(each)],
        )
        node = self.rng.choice(absent or self.nodes)
        if absent:
            net.deaf.discard(node)
            self.rng.choice([net.reconnect, net.start_agent])(node)
        else:
            self.rng.choice([net.disconnect, net.start_agent, net.deaf.add, lambda it: net.disconnect(it, False)])(node)

    def device(self):
        plant = self.net.plant
        if broken := [node for node in self.nodes if not plant.works(node)]:
            plant.restore_device(broken[0])
        elif self.rng.random() < 0.8:
            plant.fail_device(self.rng.choice(self.nodes))
        else:
            plant.restart()

    def controller(self):
        """A controller dies, now or at a commit. Its supervisor starts it again, at once or later."""
        net = self.net
        if self._start_the_dead():
            return
        if self.rng.random() < 0.5:
            net.crash_at = self.rng.choice(["before commit", "after commit", "frozen after commit"])
        else:
            self._any_controller().kill()
            if self.rng.random() < 0.7:
                self._start_the_dead()

    def _start_the_dead(self):
        net = self.net
        if missing := 1 + net.with_standby - sum(each.is_alive for each in net.controllers):
            net.launch_controller()
        return missing

    def freeze(self):
        if frozen := [each for each in self.net.controllers if each.is_frozen]:
            frozen[0].thaw()
        elif (controller := self._any_controller()).is_alive:
            if controller is self.net.leading and self.rng.random() < 0.5:
                self.net.crash_at = "frozen after commit"
                self.cut()
            else:
                controller.freeze()
            self.net.run(self.rng.choice([0, 0.6, 2.5]))
            if self.rng.random() < 0.7:
                controller.thaw()

    def broker(self):
        self.net.broker.stop() if self.net.broker.is_up else self.net.broker.start()

    def restart_broker(self):
        for _ in range(self.rng.randint(1, 4)):
            self.net.broker.stop()
            self.net.broker.start()
            self.net.run(self.rng.choice([0.002, 0.01, 0.3]))

    def lose_broker(self):
        """One controller alone cannot reach the broker."""
        broker = self.net.broker
        if cut_off := [each for each in self.net.controllers if each in broker.cut_off]:
            broker.mend(cut_off[0])
        else:
            broker.cut(self._any_controller(), silently=self.rng.random() < 0.5)
            self.net.run(self.rng.choice([0, 0, 3]))

    def limit_packets(self):
        broker = self.net.broker
        broker.packet_limit = self.rng.randint(60, 200) if broker.packet_limit == math.inf else math.inf

    def full_disk(self):
        self.net.disk.full = not self.net.disk.full

    def database(self):
        """It goes away now or during the next commit, or it comes back."""
        disk = self.net.disk
        if disk.away:
            disk.start()
        else:
            disk.goes_at = self.rng.choice([None, "before commit", "commit lost", "answer lost", "answer lost"])
            if not disk.goes_at:
                disk.stop()
                self.net.run(self.rng.choice([0, 1.2, 7]))

    def lose_database(self):
        """One controller alone cannot reach the database."""
        store = next((each for each in self.net.controllers if each.store.cut_off), self._any_controller()).store
        store.cut_off = not store.cut_off
        self.net.run(self.rng.choice([0, 2]))

    def go_back(self):
        """Make a backup; put it in the store's place, under the controllers or in a failover; and put the newest back."""
        disk = self.net.disk
        if self._newest:
            self._undo_going_back()
        elif not self._backup:
            self._backup, self._stores.listens = disk.backup(), True
        else:
            if disk.lease and self.rng.random() < 0.5:
                disk.stop()
                disk.start()
            self._newest = disk.backup()
            disk.restore(self._backup)
            self._backup, self._restored = None, (disk.commits, self.net.terms)
            if self.rng.random() < 0.3:
                self.net.kill_controller()
            self.net.run(self.rng.choice([0, 0.3, 2.5]))

    def _undo_going_back(self):
        disk, newest, self._newest = self.net.disk, self._newest, None
        if self._restored == (disk.commits, self.net.terms) and self.rng.random() < 0.7:
            disk.restore(newest)
        else:
            self._has_gone_back = True
            self._start_afresh()

    def _start_afresh(self):
        for controller in self.net.controllers:
            controller.kill()
        self._start_the_dead()

    def end(self):
        """End every fault but the cuts and the drains."""
        net = self.net
        net.loss = net.repeats = net.jitter = 0
        net.disk.full, net.crash_at, net.broker.packet_limit = False, None, math.inf
        net.deaf.clear()
        net.disk.start()
        for controller in net.controllers:
            controller.store.cut_off = False
            net.broker.mend(controller)
            controller.thaw()
        if self._newest:
            self._undo_going_back()
        if self._has_gone_back or self._stores.lost:  # An agent may have been away at the last fresh start.
            self._has_gone_back = False
            self._start_afresh()
        if not net.broker.is_up:
            net.broker.start()
        for node in self.nodes:
            net.reconnect(node)
            net.plant.restore_device(node)

    def supervise(self):
        self._start_the_dead()

"""Holds the controllers to the rule for stores: none that is running uses a store that lacks what it has seen."""

from collections import defaultdict

from tests.schedules.excuses import Excuse
from twinpath.v1.agent_pb2 import Report


class StoreWitness:
    def __init__(self, net, counts):
        self.net, self.counts = net, counts
        self._written = {}
        """For each commit that has not been given up, the ids of the connections that it is about."""
        self._told = defaultdict(dict)
        """The commits that each controller has made, and those that each agent has told it of."""
        self._gone_back = set()
        """The epochs of the leaders that began on a store that lacked commits: afresh, or with those commits unseen."""
        self._followed = defaultdict(int)
        """For each controller and agent, the last of those epochs that the agent has reported following."""
        self._lacking, self._given_up = {}, defaultdict(set)
        """The commits that the store lacked when a controller's term began, by whether it had started afresh."""
        self.listens = False
        """No commit can be lost before there is a backup, so reports need not be read until then."""
        net.broker.on_message, net.broker.on_command = self._note_message, self._check_command

    @property
    def lost(self):
        return self._written.keys() - self.net.disk.commits

    def _note_message(self, controller, message):
        if self.listens and message.topic.endswith("/report"):
            report = Report.FromString(message.payload)
            told = self._told[controller].setdefault(message.topic, set())
            if report.received_epoch in self._gone_back:  # That leader's table has replaced what the node had.
                told.clear()
                self._followed[controller, message.topic] = report.received_epoch
            if report.received_epoch >= self._followed[controller, message.topic]:
                told.add((report.commit.epoch, report.commit.number))

    def _has_seen(self, controller, commits):
        return any(not told.isdisjoint(commits) for told in self._told[controller].values())

    def note_term(self, controller):
        """Return the ids of the connections that the new leader's store lacks commits about, or None if it lacks none."""
        lost = self.lost
        self._lacking[controller] = set() if controller.is_afresh else lost
        self._given_up[controller] = lost if controller.is_afresh else set()
        if not lost:
            return None
        self._check_command(controller)
        self.counts[Excuse.WENT_BACK if controller.is_afresh else Excuse.UNSEEN_COMMITS] += 1
        return self.lost_connections()

    def lost_connections(self):
        return set().union(*(self._written[each] for each in self.lost))

    def note_claim(self, pending):
        """To open the store settles the last leader's requests in doubt. That can be lost too, as a commit can."""
        if names := {getattr(each.request, "connection_id", "") for each in pending if each.in_doubt}:
            claim = "term", self.net.terms
            self._written[claim] = names
            self.net.disk.commits |= {claim}

    def _check_command(self, controller):
        store = controller.store
        has_lease = not store.lease or self.net.now - store.answered_at < store.lease
        assert store.locked and has_lease, "a controller commands without the store's lock"
        assert not self._has_seen(controller, self._lacking.get(controller, ())), "it leads from a store that is behind"
        if self._given_up[controller] or self._lacking.get(controller):
            self._gone_back.add(controller.leader.control.queries.epoch())

    def note_write(self, controller, transaction):
        disk, position = self.net.disk, transaction.lineage.position
        assert disk.holder is controller.store, "a controller writes without the store's lock"
        assert not self._has_seen(controller, self.lost - self._given_up[controller]), (
            "it writes to a store that is behind"
        )
        for each in self._given_up[controller]:
            self._written.pop(each, None)
        rows = {*disk.rows, *(each.id for each in transaction.connections)}.difference(transaction.deleted)
        assert len(rows) == transaction.connection_count, "a standby would take the store for half restored"
        requests = (each.request_id.partition(" ")[2] for each in transaction.requests)
        self._written[position] = {*(each.id for each in transaction.connections), *transaction.deleted, *requests}
        if not disk.goes_at:  # Otherwise the controller does not hear that it succeeded.
            self._told[controller].setdefault("own", set()).add(position)

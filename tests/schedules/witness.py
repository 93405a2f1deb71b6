"""Holds the leader of a schedule to what the plant sees: what reads lit is lit, and nothing is darkened needlessly."""

import bisect

from tests.schedules.excuses import Excuse
from twinpath import EventKind

ANY_CAUSE = "selector", "disconnection", "misconnection"
INSTANT = 1e-6


class Witness:
    def __init__(self, net, counts):
        self.net, self.plant, self.counts = net, net.plant, counts
        self._judged = 0
        self._layouts, self._unconfirmed = {}, set()
        """Each connection's last layout, and the connections whose active lightpath then lacked an acknowledgement."""
        self._listed = set()
        self._lost, self._ids, self.renumbered = set(), {}, set()
        """The ids that a store has lost, each number's id, and the lost connections' numbers that were used again."""
        self._backup_moved = {}
        """When each connection's backup was last replaced by another."""
        self._taken_down = {}
        """The lightpaths that each connection last gave up, and when."""
        self._commanded = {}
        """The lightpaths that each connection's selectors have been told to move to, while it has an excuse."""
        self._unrouted = {}
        """The times at which each connection was left with no lightpath, and was given one again, in turns."""
        self._given = {}
        """When a client was given each connection, by its number."""
        self._unstored = set()
        """The connections that have been changed while the disk was full."""
        self._allowed = {}
        """For each connection, since when each excuse covers each cause. That lapses when every node has caught up."""

    has_lost_connections = property(lambda self: bool(self._lost))

    def _has_lost_table(self, node):
        """Whether the node's table has been emptied, and the controller has yet to hear of that."""
        heard = self.net.state.nodes.agents[node]._boot
        agent = self.net.agents[node]
        return heard != agent._state.boot and (self.plant.devices[node] == "memory" or agent in self.plant.emptied)

    def _switches(self, node):
        return self.plant.devices[node] == "plant"

    def protected_in_the_nodes(self):
        """The numbers of the dedicated connections that must survive one cut without the controller."""
        numbers = []
        for record in self.net.state.connections.by_id.values():
            usable = (path for path in record.cross_connected() if not self.net.state.states.why_unusable(record, path))
            ends, paths = record.demand[:2], list(filter(record.is_confirmed, usable))
            is_up = record.status.state == "up" and record.demand.protection == "dedicated" and not record.setting_up
            if not (is_up and all(map(self._switches, ends))):
                continue
            nodes = {node for path in paths for node in path.nodes}
            if any(self.plant.refusing.get(end) == "select" for end in ends):
                self.counts[Excuse.REFUSED_SELECTOR] += 1
            elif not all(self.plant.works(end) and self.net.agents[end].received[0] for end in ends):
                self.counts[Excuse.CANNOT_SWITCH] += 1
            elif any(map(self._has_lost_table, nodes)) or any(map(self._is_broken, paths)):
                self.counts[Excuse.NOT_YET_HEARD] += 1
            elif not all(self._has_light(record, path) for path in paths):
                assert self.plant.optics.next_event(), f"{record.id} is up, and one of its lightpaths stays dark"
                self.counts[Excuse.FIRST_LIGHT] += 1
            else:
                numbers.append(record.number)
        self.counts["dedicated connections checked without a controller"] += len(numbers)
        return numbers

    def _is_broken(self, path):
        dead = (path.links[end] in self.plant.optics.nodes[path.nodes[end]].dead_on for end in (0, -1))
        return any(dead) or not self.net.cut_links.isdisjoint(path.links)

    def _has_light(self, record, path):
        nodes = self.plant.optics.nodes
        received = (nodes[path.nodes[end]].incoming.get((path.links[end], path.wavelength)) for end in (0, -1))
        return self._is_wired(record, path) and set(received) == {record.number}

    def _is_wired(self, record, path):
        return self.net.trace(record.number, *record.demand[:2], (path.links[0], path.wavelength)) == path.links

    def note_term(self, state, lost, excuse):
        """A new leader has loaded the store, which lacks commits about the connections in `lost`."""
        self._lost.update(lost)
        for record in state.connections.by_id.values():
            if record.id in lost:
                # One whose release has been lost has been dark since that release.
                self._allow(record, excuse, *ANY_CAUSE, since=self.net.now if record.number in self._listed else 0)
            elif record.id in self._unstored:
                self._allow(record, Excuse.UNSTORED_RECOVERY, *ANY_CAUSE)
        self._layouts = {record.number: record.layout for record in state.connections.by_id.values()}
        self._given = {number: when for number, when in self._given.items() if number in self._layouts}
        self._unstored = set()

    def check(self, kept):
        """Call it after each turn. `kept` has the ids of the connections that a client was given, and still wants."""
        net, state = self.net, self.net.state
        self.note_changes(state)
        if net.leading.leader.holds_lock:
            self._unstored = set(state.connections.unsaved) if net.leading.store.error else set()
        for record in state.connections.by_id.values():
            if record.id in kept:
                self._given.setdefault(record.number, net.now)
            if record.status.state != "down" and not record.setting_up:
                self._check_lit(record)
        ended, self._judged = self.plant.outages[self._judged :], len(self.plant.outages)
        for outage in ended:
            record = state.connections.by_number.get(outage.number)
            if record and record.id in kept:
                self.counts[f"outages from a {outage.cause.split()[0]}"] += 1
                if not outage.cause.startswith(("cut", "transmitter")):
                    excuse = self._excuse_for(record, outage)
                    assert excuse, f"{record.id} was darkened: {outage}"
                    self.counts[excuse] += 1
        busy = state.nodes.offline or state.nodes.has_unsent or self.plant.optics.next_event()
        if self._allowed and not busy and not any(agent.backlog for agent in state.nodes.agents.values()):
            meter = self.plant.optics.meter
            dark = {each.number for each in meter.ongoing(net.now, [n for n in self._allowed if n in meter])}
            self._allowed = {number: why for number, why in self._allowed.items() if number in dark}
            self._commanded = {number: paths for number, paths in self._commanded.items() if number in dark}

    def note_changes(self, state):
        """Work out what the leader's latest decisions may cost. Call it also before each commit, in case it dies."""
        self._listed = set(state.connections.by_number)
        for record in state.connections.by_id.values():
            layout, before = record.layout, self._layouts.get(record.number, record.layout)
            if (earlier := self._ids.get(record.number, record.id)) != record.id and earlier in self._lost:
                self.renumbered.add(record.number)
            self._ids[record.number] = record.id
            is_restored = layout.active and not before.active
            if layout.is_switching or (is_restored and self._was_not_removed(record)):
                self._allow(record, Excuse.SELECTORS, "selector")
            if bool(layout.active) == len(times := self._unrouted.setdefault(record.number, [])) % 2:
                times.append(self.net.now)
            if layout is not before and before.active and layout.active != before.active:
                self._note_new_active(record, before, state)
            if layout is not before:
                self._note_backup(record, before)
            self._layouts[record.number] = layout
            (self._unconfirmed.discard if record.is_confirmed(layout.active) else self._unconfirmed.add)(record.number)

    def _note_backup(self, record, before):
        """A lightpath that is taken down, and made again as the backup at once, counts as a moved backup too."""
        layout, now, ends = record.layout, self.net.now, record.demand[:2]
        given_up, when = self._taken_down.get(record.number, ((), 0))
        is_made_again = layout.backup in given_up and now - when <= self.plant.timing[2]
        has_new_backup = layout.active == before.active and layout.backup not in (None, before.backup)
        if has_new_backup and (before.backup or is_made_again):
            self._backup_moved[record.number] = now
        if paths := set(before.cross_connected(record.demand)) - set(record.cross_connected()):
            self._taken_down[record.number] = paths, now
        if any(self._was_not_selected(record, path) for path in paths):
            move_began = self._allowed.get(record.number, {}).get((Excuse.SELECTORS, "selector"))
            self._allow(record, Excuse.REFUSED_SELECTOR, "selector", since=move_began)
            self._allow(record, Excuse.REFUSED_SELECTOR, "disconnection")
        was_in_use = paths if record.status.state == "down" else paths & {before.active}
        if any(self.plant.optics.nodes[node].dead_on & {*path.links} for node in ends for path in was_in_use):
            self._allow(record, Excuse.ONE_DIRECTION, "disconnection")
        elif (before.active in paths and self._has_just_got_its_laser_back(record)) or (
            before.active in paths and self._was_refused(record, before.active)
        ):
            self._allow(record, Excuse.LATE_REPORT, "disconnection")

    def _was_refused(self, record, path):
        """Whether a device has refused a lightpath that is down, though a later try may have made it."""
        refused = (each for _, _, changes in self.plant.refusals for each in changes.connect)
        is_own = any(each[:2] == (record.number, path.wavelength) and each.link in path.links for each in refused)
        return is_own and record.status.state == "down"

    def _has_just_got_its_laser_back(self, record):
        """Its light may still be on the way to the receiver."""
        lag, meter = self.net.jitter + self._longest_way + 4 * self.plant.latency + 0.01, self.plant.optics.meter
        own = [each for each in self.plant.outages if each.number == record.number]
        own += meter.ongoing(self.net.now, [record.number]) if record.number in meter else []
        ends = [each.start + each.seconds for each in own if each.cause.startswith("transmitter")]
        ends += [when for node, when in self.plant.laser_repairs if node in record.demand[:2]]
        return any(self.net.now - when < lag for when in ends)

    def _was_not_removed(self, record):
        """Whether a device has refused to remove one of its old lightpaths, which may thus have its light back."""
        return any(each[0] == record.number for _, _, changes in self.plant.refusals for each in changes.disconnect)

    def _was_removed_late(self, record, outage):
        """Whether a device took down a lightpath that recovery had given up for none, after it had refused to."""
        refused = (
            node for _, node, changes in self.plant.refusals for each in changes.disconnect if each[0] == record.number
        )
        had_no_lightpath = bisect.bisect(self._unrouted[record.number], outage.start) % 2
        return had_no_lightpath and outage.cause.removeprefix("disconnection at ") in refused

    def _was_not_selected(self, record, path):
        """Whether one end's device has refused to move its selector to a lightpath."""
        wanted = {(record.number, path.wavelength, path.links[end], None) for end in (0, -1)}
        refused = (each for _, _, changes in self.plant.refusals if not changes.connect for each in changes.select)
        return not wanted.isdisjoint(refused)

    def _note_new_active(self, record, before, state):
        layout, demand = record.layout, record.demand
        self._allow(record, Excuse.SELECTORS, "selector")
        self._commanded.setdefault(record.number, []).append(layout.active)
        if before.active in layout.cross_connected(demand) and layout.active in before.cross_connected(demand):
            return  # Only the selectors move.
        blinked = {link for link, (_, when) in state.links._failures.items() if when == self.net.now}
        failed = (state.links.down | blinked).intersection(before.active.links)
        if record.announcement in (EventKind.CONNECTION_SWITCHED, EventKind.CONNECTION_RESTORED) or not layout.active:
            if failed:
                assert failed <= self.net.cut_links | {link for link, _ in self.plant.repairs}, (
                    f"{failed} was never cut"
                )
                self._allow(record, Excuse.LATE_REPORT, *ANY_CAUSE)
            elif record.number in self._unconfirmed:
                self._allow(record, Excuse.UNCONFIRMED, *ANY_CAUSE)

    def _allow(self, record, excuse, *causes, since=None):
        allowed = self._allowed.setdefault(record.number, {})
        for cause in causes:
            allowed.setdefault((excuse, cause), self.net.now if since is None else since)

    def _excuse_for(self, record, outage):
        cause, plant = outage.cause.split()[0], self.plant
        if outage.start < self._given.get(record.number, 0):
            return Excuse.BEFORE_ANSWER
        if any(
            outage.cause == f"disconnection at {node}" and self._soon_after(when, outage) for node, when in plant.wipes
        ):
            return Excuse.LOST_TABLE
        if self._was_removed_late(record, outage):
            return Excuse.LATE_REPORT
        grants = self._allowed.get(record.number, {}).items()
        # Where a device refuses to take the old lightpath down, it is the selector that leaves that lightpath's light.
        causes = {cause, "disconnection"} if cause == "selector" and self._was_not_removed(record) else {cause}
        allowed = [excuse for (excuse, covered), since in grants if covered in causes and since <= outage.start]
        if Excuse.SELECTORS in allowed and self._is_as_short_as_a_move(outage):
            return Excuse.SELECTORS
        if Excuse.SELECTORS in allowed and self._was_sent_into_a_cut(outage):
            return Excuse.LATE_COMMAND
        others = (excuse for excuse in allowed if excuse is not Excuse.SELECTORS)
        is_overtaken = self._was_overtaken(record, outage) if cause == "selector" else self._was_in_flight(outage)
        return next(others, Excuse.OVERTAKEN if is_overtaken or self._left_a_moving_backup(record, outage) else None)

    @property
    def _longest_way(self):
        """The time that light needs along the longest route that there can be."""
        return self.plant.timing[0] * len(self.net.topology.ports)

    def _soon_after(self, when, outage):
        return 0 <= outage.start - when <= self._longest_way + INSTANT

    def _is_as_short_as_a_move(self, outage):
        """Both selectors may move one after the other, unless a fault prolongs the outage."""
        plant, end = self.plant, outage.start + outage.seconds
        faults = (when for _, when in (*plant.repairs, *plant.cuts, *plant.wipes, *plant.device_faults))
        is_disturbed = any(outage.start - self._longest_way - 0.5 <= when <= end for when in faults)
        return is_disturbed or outage.seconds <= 2 * plant.timing[1] + self._longest_way + 4 * plant.latency + INSTANT

    def _was_sent_into_a_cut(self, outage):
        """Whether an end that senses no light obeyed a command for a lightpath that had been cut since."""
        changes = sorted(
            [
                *((when, link, True) for link, when in self.plant.cuts),
                *((when, link, False) for link, when in self.plant.repairs),
            ]
        )
        is_cut = {link: cut for when, link, cut in changes if when <= outage.start}
        links = (link for path in self._commanded.get(outage.number, ()) if path for link in path.links)
        return not self._switches(outage.cause.removeprefix("selector at ")) and any(map(is_cut.get, links))

    def _was_overtaken(self, record, outage):
        """A node may have begun to switch just before the light returned, or just before its device failed."""
        plant = self.plant
        wired = {link for path in record.cross_connected() for link in path.links}
        reaction = 2 * plant.latency + plant.timing[0] * len(wired) + 1e-9
        just_repaired = any(link in wired and 0 <= outage.start - when <= reaction for link, when in plant.repairs)
        lasers = (when for node, when in plant.laser_repairs if node in record.demand[:2])
        just_repaired |= any(0 <= outage.start - when <= reaction for when in lasers)
        own = [each for each in plant.outages if each.number == outage.number]
        faults = [when for node, when in plant.device_faults if outage.cause == f"selector at {node}"]
        cuts = (each.start for each in own if each.cause.startswith("cut"))
        if any(0 <= when - cut <= reaction for cut in cuts for when in faults) and self._is_as_short_as_a_move(outage):
            return True
        ended = (each.start + each.seconds for each in own)
        return just_repaired or any(-1e-9 <= outage.start - when <= 2 * plant.latency + 1e-9 for when in ended)

    def _was_in_flight(self, outage):
        """Whether a gap in a backup's light was on its way before the connection had recovered from a cut onto it."""
        cuts = (each for each in self.plant.outages if each.number == outage.number and each.cause.startswith("cut"))
        is_close = any(0 <= outage.start - each.start - each.seconds < self._longest_way for each in cuts)
        return is_close and outage.cause.startswith("disconnection") and outage.seconds < self._longest_way

    def _left_a_moving_backup(self, record, outage):
        """Whether a cut sent an end to a backup that the nodes were moving, and the end has met the gap in its light."""
        moved, plant = self._backup_moved.get(outage.number, 0), self.plant
        cuts = (each for each in plant.outages if each.number == outage.number and each.cause.startswith("cut"))
        is_in_move = outage.start <= moved + plant.timing[2] + self._longest_way + 0.005
        is_short = not outage.cause.startswith("misconnection") and self._is_as_short_as_a_move(outage)
        has_switched = any(moved <= each.start + each.seconds and each.start < outage.start for each in cuts)
        return record.demand.protection == "dedicated" and is_in_move and is_short and has_switched

    def _check_lit(self, record):
        """What reads lit has its cross-connects and selectors, and what reads up has those of its backup too."""
        layout, demand, down = record.layout, record.demand, self.net.state.links.down
        assert down.isdisjoint(layout.active.links), f"{record.id} is {record.status.state}, on a link that is down"
        if not self._is_wired_or_unheard(record, layout.active):
            return
        for ends in (demand[:2], demand[1::-1]):
            links = self.net.trace(record.number, *ends)
            if links and not down & self.net.cut_links & set(links):  # A link that is only damped has light.
                continue
            if record.number in self.plant.optics.nodes[ends[0]].moving:
                is_unheard = self._switches(ends[0]) or self._has_lost_table(ends[0])
                assert layout.is_switching or is_unheard, f"{record.id} is {record.status.state} during a switchover"
                self.counts[Excuse.SELECTORS] += 1
            else:  # The end may have gone to another lightpath by itself, or be on one whose table was lost.
                wired = layout.cross_connected(demand)
                may_differ = self._switches(ends[0]) or any(self._has_lost_table(n) for p in wired for n in p.nodes)
                assert may_differ and len(wired) > 1, f"{record.id} is {record.status.state}, and dark"
                self.counts[Excuse.NOT_YET_HEARD] += 1
        if record.status.state == "up" and demand.protection == "dedicated":
            usable = (
                path for path in layout.alternatives(demand) if not self.net.state.states.why_unusable(record, path)
            )
            confirmed = list(filter(record.is_confirmed, usable))
            assert confirmed, f"{record.id} is up, and has no backup"
            for path in confirmed:
                self._is_wired_or_unheard(record, path)

    def _is_wired_or_unheard(self, record, path):
        """Return whether a confirmed lightpath is cross-connected. If not, a node must have just lost its table."""
        if is_wired := self._is_wired(record, path):
            return is_wired
        assert any(map(self._has_lost_table, path.nodes)), (
            f"{record.id} is {record.status.state}, and {path} is not cross-connected"
        )
        self.counts[Excuse.NOT_YET_HEARD] += 1
        return False

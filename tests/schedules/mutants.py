"""Deliberate bugs, each of which breaks a promise in docs/failures.md. `make mutants` fails if the schedules miss one.

A mutant is a few replacements in the source, made while it is imported. No file is changed. Kernels cannot be mutated,
since their machine code is cached under the text of their files.
"""

from typing import NamedTuple

CONTROL, LEADERSHIP, NODE = "twinpath_controller.control", "twinpath_controller.leadership", "twinpath_agents.node"


class Mutant(NamedTuple):
    name: str
    patches: list[tuple[str, str, str]]
    """Each is a module, a text that it has exactly once, and the text to put in its place."""
    needs: str
    """If this is `rerouting`, `devices` or `reloads`, only the schedules that have that are run."""


def mutant(name, *patches, needs=""):
    return Mutant(name, [patches[at : at + 3] for at in range(0, len(patches), 3)], needs)


# fmt: off
MUTANTS = {
    "One link or risk group fails": [
        mutant(
            "a shared channel is promised twice",
            f"{CONTROL}.connections.reservations",
            "        self._map.number_next(record.number)  #",
            "        demand = demand._replace(node_disjoint=False)\n        self._map.number_next(record.number)  #",
        ),
        mutant(
            "a switchover leaves the shared channel to the other backups too",
            f"{CONTROL}.connections.table",
            "                record.layout = record.layout.without_backup()\n",
            "",
        ),
        mutant(
            "recovery waits for a slow algorithm",
            f"{CONTROL}.turns",
            "if has_worked or inputs.reports:",
            "has_worked &= not self.batches.solving\n"
            "            if (not self.batches.solving or self.batches.solving[1].result) and (has_worked or inputs.reports):",
        ),
    ],
    "The same, while the controller or the broker is away": [
        mutant(
            "an end node does not switch by itself",
            f"{NODE}.switching",
            "if number in self.groups and not self.lit.get(current) and number not in self._setting_up:",
            "if False:",
        ),
        mutant(
            "a backup is taken down with no lockout",
            f"{CONTROL}.plans.lockouts",
            "if not paths or record.setting_up:",
            "if True:",
        ),
    ],
    "Traffic is moved": [
        mutant(
            "reversion is break-before-make",
            f"{CONTROL}.recovery.moves",
            "    if not states.broken_constraint(record, home):",
            "    yield Plan([record.change(type(record.layout)(home))])\n    if False:",
            f"{CONTROL}.connections.phases",  # The table of transitions would stop it before the witness could.
            "if moves_traffic and after in",
            "if False and after in",
        ),
        mutant(
            "the selectors move before the new lightpath is confirmed",
            f"{CONTROL}.plans.executor",
            "elif record.is_confirmed(move.new) and self._may_switch(record, move, now) and",
            "elif",
        ),
        mutant(
            "the old lightpath goes before the selectors have moved",
            f"{CONTROL}.plans.executor",
            "if record.is_confirmed(None) and states.ends_are_online(record):",
            "if True:",
            f"{CONTROL}.plans.lockouts",  # This check would also keep the old lightpath.
            "if not record.is_confirmed(None):",
            "if False:",
        ),
    ],
    "Other connections are rerouted": [
        mutant(
            "rerouted traffic moves break-before-make",
            f"{CONTROL}.plans.rerouting",
            "layouts = layout.moving_to_pair(new, None if is_late else backup)",
            "layouts = [type(layout)(new, None if is_late else backup)]",
            f"{CONTROL}.connections.phases",
            "if moves_traffic and after in",
            "if False and after in",
            needs="rerouting",
        ),
        mutant(
            "a pinned connection is rerouted",
            "twinpath_controller.network.wavelength_map",
            "bool(demand.node_disjoint), demand.pinned",
            "bool(demand.node_disjoint), demand.pinned and not demand.node_disjoint",
            f"{CONTROL}.plans.rerouting",
            " and not any(r.demand.pinned for r in rerouting.traffic)",
            "",
            needs="rerouting",
        ),
        mutant(
            "a rerouted connection reads up while it has no backup",
            f"{CONTROL}.connections.state",
            'return "it has no backup while its traffic is being moved" if layout.move else',
            'return "" if layout.move else',
            needs="rerouting",
        ),
        mutant(
            "a request is forgotten if a fault spoils the rerouting for it",
            f"{CONTROL}.requests.admission",
            "            self.deferrals.defer(ticket)\n",
            "            pass\n",
            needs="rerouting",
        ),
        mutant(
            "recovery does not reroute, though admission would",
            f"{CONTROL}.recovery.making_room",
            "if not self._searches.router.reroutes:",
            "if True:",
            needs="rerouting",
        ),
        mutant(
            "recovery reroutes lit traffic ahead of a switchover",
            f"{CONTROL}.recovery.making_room",
            "if reroutings.is_busy or not self.may_begin:",
            "if reroutings.is_busy:",
            f"{CONTROL}.recovery.choices",
            "self._when_dark(record, now, thorough)",
            "self._when_dark(record, now, True)",
            needs="rerouting",
        ),
    ],
    "A device refuses a change": [
        mutant(
            "a refusal is a fault, and takes the node offline",
            f"{CONTROL}.nodes.commands",
            "command.hold_off_seconds = True, ",
            "command.hold_off_seconds = False, ",
            needs="devices",
        ),
        mutant(
            "a refusal is acknowledged and not reported",
            f"{NODE}.protocol",
            "in (self.switch.retried | self.switch.refused).items():",
            "in ():",
            needs="devices",
        ),
        mutant(
            "the changes that shared a call with a refused one are dropped",
            f"{NODE}.refusals",
            "self._parts += steps[half:], steps[:half]",
            "self._parts += [steps[half:]]",
            needs="devices",
        ),
        mutant(
            "a refused recovery is tried again with no pause",
            f"{CONTROL}.connections.setbacks",
            "REFUSAL_PAUSE, DARKNESS_PAUSE, LONGEST_PAUSE = 1.0, 5.0, 60.0",
            "REFUSAL_PAUSE, DARKNESS_PAUSE, LONGEST_PAUSE = 0.05, 5.0, 0.05",
            needs="devices",
        ),
    ],
    "A receiver stays dark": [
        mutant(
            "a dead laser reads up",
            f"{CONTROL}.connections.receivers",
            "if inputs := self.dark.get(record.number):",
            "if inputs := None:",
            needs="devices",
        ),
    ],
    "A device reports a foreign channel": [
        mutant(
            "foreign channels are removed",
            f"{NODE}.occupied",
            "return bool(self.foreign) and not",
            "return False and not",
            needs="devices",
        ),
        mutant(
            "foreign channels stay in the wavelength map",
            f"{CONTROL}.recovery.devices",
            "if self._connections.map.set_foreign(link, wavelength, True):",
            "if True:",
            needs="devices",
        ),
        mutant(
            "a foreign channel that appears later is not noticed",
            f"{NODE}.loop",
            "agent.wants_poll |= self._host.now() >= self._poll_at",
            "pass",
            needs="devices",
        ),
    ],
    "A connection names a port": [
        mutant(
            "a port is given to two connections",
            f"{CONTROL}.requests.admission",
            "if request.ports and (taken := self._taken_port(request)):",
            "if taken := None:",
            needs="devices",
        ),
        mutant(
            "a whole table lacks the ports",
            f"{CONTROL}.connections.table",
            "each.protection_group(), each.ports",
            "each.protection_group(), {}",
            f"{CONTROL}.connections.table",
            "            if record.ports:\n                self.nodes.name_ports",
            "            if record.setting_up:\n                self.nodes.name_ports",
            needs="devices",
        ),
    ],
    "A wavelength passes from one connection to another": [
        mutant(
            "a set-up is answered while the last user's light is on its way",
            f"{CONTROL}.requests.answers",
            "nodes.clear_at(path)) == math.inf",
            "math.inf) == math.inf",
        ),
        mutant(
            "a dark connection is put on channels that are still being taken down",
            f"{CONTROL}.plans.executor",
            "            yield layout.active\n",
            "            yield from [] if self._states.is_dark(record) else [layout.active]\n",
        ),
    ],
    "A request is answered as routed": [
        mutant(
            "a set-up is answered before its commit",
            f"{CONTROL}.connections.table",
            "record.layout, self.unsaved[record.id] = layout, None",
            "record.layout = layout",
        ),
        mutant(
            "a set-up is answered before the transit nodes acknowledge it",
            f"{CONTROL}.connections.table",
            "nodes.expect(PendingAck(set(path.nodes), record, path))",
            "nodes.expect(PendingAck(set(record.demand[:2] if record.setting_up else path.nodes), record, path))",
        ),
        mutant(
            "an agent acknowledges before its device has switched",
            f"{NODE}.protocol",
            "if not sync.calls and not (sync.must_read or sync.has_changes):",
            "if True:",
        ),
    ],
    "A set-up meets a cut or a silent agent": [
        mutant(
            "a set-up waits for a silent agent for ever",
            f"{CONTROL}.requests.answers",
            "if any(node in ack.nodes for ack in record.pending_acks):",
            "if False:",
        ),
        mutant(
            "a set-up that is not up is answered all the same",
            f"{CONTROL}.requests.answers",
            "if not path or (state is not State.UP and not self._only_lacks_light(record)):",
            "if False:",
            f"{CONTROL}.recovery.failures",
            "self._answers.roll_back(record, BlockReason.SEARCH_FAILED, now)",
            "pass",
        ),
    ],
    "An agent goes offline": [
        mutant(
            "missed heartbeats are not noticed",
            f"{CONTROL}.policy",
            "missed_heartbeats: float = 5",
            "missed_heartbeats: float = 500",
        ),
        mutant(
            "new lightpaths are routed through an offline node",
            f"{CONTROL}.recovery.failures",
            "closed=out or end_offline, offline=end_offline and not out",
            "closed=out, offline=False",
        ),
    ],
    "An agent restarts, or its device fails": [
        mutant(
            "connections still read lit after an agent has lost its table",
            f"{CONTROL}.nodes.liveness",
            "if has_none or (restarted and seen_before):",
            "if False:",
        ),
    ],
    "Messages are lost, repeated or late": [
        mutant(
            "restarts of the broker are blamed on a table, which is then withheld",
            f"{LEADERSHIP}.packet_limit",
            "if (sent := self._larger.get(node)) and sequence >= sent[0]:",
            "if False:",
            f"{LEADERSHIP}.packet_limit",
            "HANG_UPS = 2",
            "HANG_UPS = 3",
            f"{LEADERSHIP}.leader",
            "(self._host.publish_apart if self._limit.is_suspect(size) else self.publish)(message)",
            "self._limit.is_suspect(size) or self.publish(message)",
        ),
        mutant(
            "an agent applies a command that follows a gap",
            f"{NODE}.protocol",
            "is_next = position == (self.received[0], self.received[1] + 1) and",
            "is_next = position[0] == self.received[0] and",
        ),
    ],
    "The controller is killed": [
        mutant(
            "a restarted controller takes its lightpaths for confirmed",
            f"{CONTROL}.nodes.commands",
            "self.unconfirmed = set(self.agents)",
            "self.unconfirmed = set()",
        ),
        mutant(
            "a whole table is cleared and made again",
            f"{NODE}.sync",
            "for each in wanted.by_channel.values() if each not in self.installed}",
            "for each in wanted.by_channel.values()}",
            f"{NODE}.sync",
            "(each for each in self.installed if each not in wanted)",
            "self.installed",
        ),
    ],
    "A request is sent again with its request id": [
        mutant(
            "request ids are forgotten at a restart",
            f"{CONTROL}.requests.log",
            "for entry in stored:",
            "for entry in ():",
        ),
    ],
    "A client vanishes": [
        mutant(
            "a connection outlives its stream",
            f"{CONTROL}.core",
            'self._admissions.release(record, self._inputs.now, "its stream ended")',
            "pass",
        ),
    ],
    "A watcher falls": [
        mutant(
            "events are numbered on from the last that was stored",
            f"{CONTROL}.network_state",
            "    if not stored_epoch:",
            "    if True:",
        ),
    ],
    "PostgreSQL is away": [
        mutant(
            "a leader commands after its lease has run out",
            f"{LEADERSHIP}.leader",
            "if not (self.holds_lock and await self.store.confirm_lock() and self._is_joined):",
            "if not (self.holds_lock and self._is_joined):",
        ),
        mutant(
            "a commit in doubt is taken for one that failed",
            f"{LEADERSHIP}.store_lock",
            "error, isinstance(error, InDoubtError)",
            "error, False",
        ),
    ],
    "The store goes back": [
        mutant(
            "a controller leads from a store that has the right epoch and lacks commits",
            f"{LEADERSHIP}.seen",
            "if not all(map(lineage.holds, seen)):",
            "if any(each.epoch > lineage.position.epoch for each in seen):",
        ),
        mutant(
            "a standby takes no notice of the commits that agents have seen",
            f"{LEADERSHIP}.hearing",
            "self.seen.add_report(node, report, position_of(report))",
            "pass",
        ),
        mutant(
            "a leader exits when its store goes back",
            f"{LEADERSHIP}.store_lock",
            "        except DeposedError:\n",
            "        except (DeposedError, BehindError):\n",
        ),
    ],
    "Only the leader loses the broker": [
        mutant(
            "the leader never gives way",
            f"{LEADERSHIP}.leader",
            "return await self.store.has_offer()",
            "return False",
        ),
        mutant(
            "the leader gives way to a standby that merely reconnected first",
            f"{LEADERSHIP}.hearing",
            " and now - self._reports_since > RECONNECT_SECONDS",
            "",
        ),
    ],
    "The disk is full": [
        mutant(
            "a request that could not be stored is carried out",
            f"{CONTROL}.batches",
            "tickets = self._undo() if error else []",
            "tickets = []",
        ),
    ],
    "A second controller starts": [
        mutant(
            "a starting controller does not look for another",
            f"{LEADERSHIP}.hearing",
            "return self._host.now() - self._leader_at < LEADER_SILENCE",
            "return False",
        ),
    ],
    "The topology is [reloaded]": [
        mutant(
            "a reload goes ahead though the connections have changed since its snapshot",
            f"{CONTROL}.core",
            " and self.snapshot() == reload.snapshot",
            " and self.snapshot().stored.last_number == reload.snapshot.stored.last_number",
            needs="reloads",
        ),
        mutant(
            "a reload forgets the requests that wait",
            f"{CONTROL}.reloading",
            "new.queue.by_client, new.queue.is_holding = old.queue.by_client, old.queue.is_holding",
            "new.queue.is_holding = old.queue.is_holding",
            needs="reloads",
        ),
        mutant(
            "a reload renumbers the ports and sends no tables",
            f"{CONTROL}.reloading",
            "            new.nodes.send_table(agent)\n",
            "",
            needs="reloads",
        ),
    ],
    "A node's table is past": [
        mutant(
            "a table that the broker hangs up on is sent with the others",
            f"{LEADERSHIP}.packet_limit",
            "return size >= self._suspect_from",
            "return False",
        ),
    ],
}
"""By the first words of their rows under "What is promised"."""
# fmt: on

NOT_IN_THE_SCHEDULES = {
    "Two agents run under one node's name": "the virtual network has one agent for each node",
    "The broker has retained a simulated cut": "simulated cuts are passed on by the server, which the schedules lack",
    "The store is corrupt": "the virtual store has no files",
}
"""The rows that only tests with real processes check."""

"""Acts on what the agents report of their devices: refusals, dark receivers and foreign channels.

A refused set-up is rolled back and blocked. Any other refusal, and a receiver that stays dark, is a setback for its
connection (see `connections.setbacks`), and recovery then treats the lightpath like any other that has failed. So it
does with a lightpath on a foreign channel. The channel leaves the wavelength map once nothing has it reserved.
"""

from collections.abc import Callable

from twinpath.sdk.model import BlockReason, Lightpath
from twinpath.v1.agent_pb2 import DeviceState
from twinpath_common.changes import SELECT, unpack
from twinpath_controller.control.connections.receivers import PATIENCE, QUESTION, Darkness
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.setbacks import Setback
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.layout import Channel
from twinpath_controller.control.nodes.agent import Agent, PendingAck
from twinpath_controller.control.requests.answers import Answers

LONGEST_REFUSAL = 500


class Devices:
    def __init__(self, states: ConnectionStates, answers: Answers, warn: Callable[[str], None]) -> None:
        self._states, self._connections, self._links = states, states.connections, states.links
        self._setbacks, self._receivers = states.setbacks, states.receivers
        self._answers, self._warn = answers, warn
        self._foreign_at: dict[str, set[Channel]] = {}
        self.still_reserved: set[Channel] = set()
        """The foreign channels that are yet to be taken out of the wavelength map."""

    def read(self, agent: Agent, now: float) -> None:
        device, links = agent.device or DeviceState(), {port: link for link, port in agent.ports.items()}
        rows = zip(device.foreign_ports, device.foreign_wavelengths, strict=True)
        wavelengths = self._connections.map.topology.wavelengths
        foreign = {(links[port], n) for port, n in rows if port in links and n < wavelengths}
        is_given_back = self._note_foreign(agent.name, foreign)
        dark = {(row[1], (agent.name, links.get(row[3], ""), row[2])) for row in unpack(device.dark_receivers)}
        changed = self._receivers.report(agent.name, dark)
        self._connections.mark_for_review(filter(None, map(self._connections.by_number.get, changed)))
        # A refusal is passed over while its lightpath has a foreign channel. It counts once that is given back.
        for each in self._connections.nodes.agents.values() if is_given_back else [agent]:
            self._read_refusals(each, now)

    def _read_refusals(self, agent: Agent, now: float) -> None:
        device, links = agent.device or DeviceState(), {port: link for link, port in agent.ports.items()}
        for (action, number, wavelength, port, _), words in zip(unpack(device.refused), device.refusals, strict=False):
            record = self._connections.by_number.get(number)
            for path in record.cross_connected() if record else ():
                if record and path.wavelength == wavelength and links.get(port) in path.links:
                    self._note_refusal(record, path, agent.name, words, action == SELECT, now)

    def _note_refusal(
        self, record: ConnectionRecord, path: Lightpath, node: str, words: str, is_of_selector: bool, now: float
    ) -> None:
        # Until the node has acknowledged the change, the report may be about an earlier try.
        acks = (ack for ack in record.pending_acks if ack.path == path or (is_of_selector and ack.path is None))
        if any(node in ack.nodes for ack in acks) or record.released or self._states.why_unusable(record, path):
            return
        cause = f"the device at {node} refused: {''.join(filter(str.isprintable, words[:LONGEST_REFUSAL]))}"
        if record.setting_up:
            self._setbacks.add(record, Setback(path, node, cause, True, now))
            self._answers.roll_back(record, BlockReason.DEVICE_REFUSED, now, cause)
        else:
            self._add_setback(record, Setback(path, node, cause, True, now))

    def _add_setback(self, record: ConnectionRecord, setback: Setback) -> None:
        if self._setbacks.add(record, setback):
            record.status.note("", notable=True)
            self._warn(f"{record.id}: {setback.cause}")
        self._connections.mark_for_review([record])

    def _note_foreign(self, node: str, channels: set[Channel]) -> bool:
        """Return whether a channel is no longer foreign."""
        changed, self._foreign_at[node] = channels ^ self._foreign_at.get(node, set()), channels
        for channel in sorted(changed):
            (link, wavelength), reporters = channel, self._links.foreign.pop(channel, set()) ^ {node}
            if reporters:
                self._links.foreign[channel] = reporters
                self.still_reserved.add(channel)
            else:
                self.still_reserved.discard(channel)
                self._connections.map.set_foreign(link, wavelength, False)
                self._connections.has_freed_channels = True
            self._connections.mark_for_review(
                self._connections.reservations.on_channels(Lightpath((), (link,), wavelength))
            )
        if changed:
            self._setbacks.note_change_at([node])
        if changed & channels:  # They may be of a cross-connect that an end has refused to remove.
            self._connections.await_take_downs()
        return any(channel not in self._links.foreign for channel in changed)

    def hide_foreign_channels(self) -> None:
        """Call this only while no batch is open, since an undo must find its channels as they were."""
        for link, wavelength in sorted(self.still_reserved):
            self._connections.preempt(Lightpath((), (link,), wavelength), None)
            if self._connections.map.set_foreign(link, wavelength, True):
                self.still_reserved.remove((link, wavelength))

    @property
    def have_news(self) -> bool:
        return bool(self._receivers.dark or self._receivers.unexplained or self._setbacks.pauses)

    def review(self, record: ConnectionRecord, now: float) -> None:
        """Bring a connection's dark receivers, setbacks and pause up to date, before its state is assessed."""
        if record.number in self._receivers.dark or record in self._receivers.unexplained:
            self._time_darkness(record, now)
        had_setbacks = bool(self._setbacks.in_force(record))
        if record in self._setbacks.standing:
            paths = [] if record.released else record.cross_connected()
            is_dark, why_unusable = self._receivers.dark_end, self._states.why_unusable
            still_dark = [p for p in paths if is_dark(record, p) and not self._links.first_down(p)]
            self._setbacks.keep_only(record, still_dark + [p for p in paths if why_unusable(record, p)])
        self._setbacks.update(record, now)
        if had_setbacks and not self._setbacks.in_force(record):  # It may be rerouted again, to free its channels.
            self._connections.has_freed_channels = True

    def _time_darkness(self, record: ConnectionRecord, now: float) -> None:
        before, nodes, timed = self._receivers.unexplained.pop(record, {}), self._connections.nodes, {}
        for path in [] if record.released else record.cross_connected():
            end = self._receivers.dark_end(record, path)
            if not end or end in nodes.offline or self._states.known_fault(record, path):
                continue
            wait = PATIENCE + nodes.hold_off + nodes.travel_time(path) + nodes.agents[end].delay
            timed[path] = darkness = before.pop(path, None) or Darkness(record, path, end, now + wait)
            if not darkness.question and self._connections.is_due_or_schedule(record, darkness.fails_at, now):
                darkness.question = PendingAck({end}, record, QUESTION, while_online=True)
                nodes.expect(darkness.question)
            elif darkness.question and not (darkness.question.nodes or darkness.has_failed):
                darkness.has_failed = True
                self._add_setback(record, Setback(path, end, f"the receiver at {end} had no light", False, now))
        for darkness in before.values():
            darkness.has_ended = True
        if timed:
            self._receivers.unexplained[record] = timed

"""The clients of a schedule. They keep their own record of the answers, and hold the controller to it."""

from tests.schedules.excuses import Excuse
from twinpath.sdk.errors import TwinpathError, UnavailableError
from twinpath_controller.control.tickets import Compute, Create, Release, Reroute, Switch, Ticket, Update
from twinpath_controller.routing.router import AlgorithmError

LINES = None, "first stream", "second stream"
"""Single calls, and two streams. All the requests for one connection go the same way."""


class Client:
    def __init__(self, net, counts):
        self.net, self.counts = net, counts
        self.pending = []
        self.accepted, self.gone, self.releasing = set(), set(), set()
        """The connections that it was given, those that it knows to be absent, and those that it has let go."""
        self.outcomes = {}
        """By request id, each create or release that was carried out, and whether it was routed or released."""
        self.stream, self.scoped = 1, set()
        """One more stream, whose connections are scoped to it."""
        self._refused, self._unsent, self._control = set(), [], None

    @property
    def kept(self):
        return self.accepted - self.releasing

    def send(self, request):
        name = getattr(request, "connection_id", "")
        line = self.stream if name.startswith("s") else LINES[int(name[1:] or 0) % len(LINES)]
        self.pending.append(ticket := Ticket(request, line))
        self._unsent.append(ticket)
        self.follow_leader()
        return ticket

    def follow_leader(self):
        """A new leader is sent again, in order, whatever was not answered."""
        if not (control := self.net.control):
            return
        if control is not self._control:
            self._control = control
            self._ask_again()
            self._unsent = list(self.pending)
        for ticket in self._unsent:
            control.submit([ticket])
        self._unsent = []

    def _ask_again(self):
        """The last leader has gone, and with it the answers that were waiting for an earlier one."""
        self.read_answers()
        refused = (each.request for each in self.pending if isinstance(each.answer, TwinpathError))
        self._refused.update(request.connection_id for request in refused if isinstance(request, Create))
        self.pending = [Ticket(ticket.request, ticket.client) for ticket in self.pending]

    def vanish(self):
        """The client of the scoped stream goes away."""
        if self.net.control:
            self.follow_leader()
            self.net.control.end_stream(self.stream, self.stream)
            self._forget_stream()

    def _forget_stream(self):
        self.pending = [ticket for ticket in self.pending if ticket.client != self.stream]
        self._unsent = [ticket for ticket in self._unsent if ticket.client != self.stream]
        self.accepted -= self.scoped
        self.stream, self.scoped = self.stream + 1, set()

    def note_term(self, records, lost):
        """A controller has begun to lead from a store that lacks commits about the connections in `lost`."""
        self._ask_again()
        self._control = None
        self.counts[Excuse.STREAM_SCOPED] += len(self.accepted & self.scoped)
        self._forget_stream()
        if lost is not None:
            self.pending = [
                each for each in self.pending if getattr(each.request, "request_id", "") not in self.outcomes
            ]
            self.outcomes.clear()
            self.gone -= lost
            self.accepted = (self.accepted - lost) | (lost & records.keys())
            asked_again = {each.request.connection_id for each in self.pending if isinstance(each.request, Release)}
            self.releasing -= lost - asked_again

    def read_answers(self):
        """Each line gives its answers in order."""
        waiting, pending, self.pending = set(), self.pending, []
        for ticket in pending:
            if ticket.answer is None or ticket.client in waiting:
                waiting.add(ticket.client)
                self.pending.append(ticket)
            else:
                self._read(ticket.request, ticket.answer)

    def _read(self, request, answer):
        if isinstance(request, Update | Switch | Reroute | Compute):
            done = not isinstance(answer, TwinpathError) and not answer.reason
            self.counts[f"{type(request).__name__.lower()} requests carried out"] += done
        elif isinstance(answer, TwinpathError):
            assert isinstance(answer, UnavailableError | AlgorithmError), answer
            assert request.request_id not in self.outcomes or "cannot write" not in str(answer), (
                f"{request.request_id} lost its outcome"
            )
            if isinstance(request, Release):
                self.releasing.discard(request.connection_id)
        else:
            outcome = answer if isinstance(request, Release) else not answer.reason
            is_repeat = request.request_id in self.outcomes
            assert self.outcomes.setdefault(request.request_id, (request, outcome))[1] == outcome, (
                f"{request.request_id} had another outcome before"
            )
            self.counts["repeated requests"] += is_repeat
            if not is_repeat:
                self._read_outcome(request, answer)

    def _read_outcome(self, request, answer):
        name = request.connection_id
        if answer is False and name in self.accepted:
            assert name in self._refused, f"the release of {name} found nothing"
            self.counts[Excuse.FORGOTTEN_REQUEST] += 1
            self.releasing.discard(name)
        elif isinstance(request, Release) or answer.reason:
            self.gone.add(name)
        else:
            if not (answer.repeated or answer.connection.state in ("up", "released")):
                made, plant = answer.connection, self.net.plant
                links = {link for path in (made.working, made.backup) if path for link in path.links}
                has_cause = plant.had_dead_lasers & {*request.demand[:2]} or links & {link for link, _ in plant.cuts}
                has_lost_a_node = any(
                    f"{node} is offline" in made.state_reason for node in self.net.state.nodes.offline
                )
                assert has_cause and ("receiver" in made.state_reason or has_lost_a_node), answer
                self.counts[Excuse.DARK_SET_UP] += 1
            self.accepted.add(name)
            if request.stream:
                self.scoped.add(name)

    def check(self, records):
        self.read_answers()
        assert self.kept <= records.keys(), f"an accepted connection was lost: {self.kept - records.keys()}"
        assert self.gone.isdisjoint(records), f"a blocked or released connection exists: {self.gone & records.keys()}"

    def check_at_rest(self, records):
        assert not self.pending, f"{self.pending[0].request} has no answer"
        assert records.keys() == self.kept, f"no client knows of {records.keys() - self.kept}"


def create(demand, name, stream=None):
    return Create(demand, name, f"create {name}", stream=stream)

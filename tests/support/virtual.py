"""The product's virtual network with faulty parts, and short ways for a test to act on it and to look into it."""

from tests.support.faulty.broker import FaultyBroker
from tests.support.faulty.controller import FaultyController
from tests.support.faulty.plant import DEVICES, FaultyPlant
from tests.support.faulty.store import Disk
from twinpath.sdk.model import Demand, Protection
from twinpath_common.mqtt.session import Message
from twinpath_common.plant.layout import Timing, layout_of
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.tickets import Create, Release, Switch, Ticket, Update
from twinpath_controller.lab.virtual import network
from twinpath_controller.lab.virtual.controller import ControllerSettings
from twinpath_controller.routing.options import Routing


class VirtualNetwork(network.VirtualNetwork):
    def __init__(
        self,
        topology,
        algorithm="rearrange",
        seed=0,
        devices="plant",
        timing=None,
        disk=None,
        cut=(),
        standby=False,
        overlaps=True,
        poll_seconds=None,
        **policy,
    ):
        """`algorithm` is a name or a `Routing`. With `standby`, there are two controllers."""
        self.policy, self.with_standby, self.disk = Policy(**policy), standby, disk or Disk()
        self.routing = Routing(algorithm) if isinstance(algorithm, str) else algorithm
        settings = ControllerSettings(topology, self.routing, self.policy, standby)
        super().__init__(settings, layout_of(topology, Timing()), self.disk.lease, seed, 1_000.0)
        self.broker, self.plant = FaultyBroker(self), FaultyPlant(self, devices, **timing or {})
        self.agents, self.trace = {}, self.plant.trace
        self.events, self.warnings, self.log = [], [], []
        self.agent_log, self.poll_seconds = [], poll_seconds
        self.refusals, self.answered = [], []
        """The commands that agents have refused, and the requests that the last turn answered."""
        self.loss = self.repeats = self.jitter = 0.0
        self.deaf = set()
        """Nodes whose commands are lost."""
        self.overlaps = overlaps
        """Whether a slow device can make changes that overlap."""
        self.solver_seconds = [0.01]
        """A slow algorithm takes one of these times."""
        self.crash_at = None
        """What befalls a leader at its next commit: death `before commit` or `after commit`, or `frozen after commit`."""
        self.after_turn = lambda: None
        self.on_term = self.on_exit = lambda controller: None
        self.terms, self.on_turn = 0, self._note_turn
        self.cut(*cut)
        for node in topology.node_index:
            self.start_agent(node)
        for _ in range(1 + standby):
            self.start_controller()
        self.run(0.1)

    cut_links = property(lambda self: self.plant.cut_links)

    @property
    def control(self):
        """The leader's control core, unless it is frozen."""
        leading = self.leading
        return leading.leader.control if leading and not leading.is_frozen else None

    @property
    def state(self):
        """The control core's parts, which only tests may look into."""
        return self.control._state

    @property
    def has_priority(self):
        return self.control.queries._turns.has_priority

    # Processes.

    def launch_controller(self, disk=None, standby=None):
        return self._add(FaultyController(self, disk or self.disk, self.with_standby if standby is None else standby))

    def start_controller(self, **options):
        """Return a new controller once it has joined the broker as the leader, or stands by. Raises why it exited."""
        controller = self.launch_controller(**options)

        def has_role():
            has_joined = controller.leader and not controller.leader.is_probing and controller in self.broker.sessions
            return has_joined or not (controller.is_afresh and controller.is_alive and self.broker.is_up)

        self.run_until(has_role)
        if controller.error:
            raise controller.error
        return controller

    def kill_controller(self):
        if self.leading:
            self.leading.kill()

    def start_agent(self, node):
        """A new process. If its device is a table in memory, that is empty."""
        can_switch, keeps_table = DEVICES[self.plant.devices[node]]
        if node in self.nodes:
            self.nodes[node].kill()
            self.plant.forget(node)
            if not keeps_table:
                self.plant.wipe(node)
        process = self.start_node(node, can_switch, keeps_table)
        before, self.agents[node] = self.agents.get(node), (agent := process.agent)
        if before in self.plant.emptied and not before._has_read:  # Its device is still empty.
            self.plant.emptied.add(agent)
        agent.sync.may_overlap &= self.overlaps
        process.poll_seconds, process.warn = None if can_switch else self.poll_seconds, self.agent_log.append
        publish = process.publish

        def note_refusal(report):
            self.refusals += filter(None, [agent._state.refusal])
            publish(report)

        process.publish = note_refusal

    def disconnect(self, node, will=True):
        """The agent stays off the broker. Its table goes on carrying light."""
        self.broker.leave(self.nodes[node], will)

    def is_connected(self, node):
        return self.nodes[node] in self.broker.sessions

    def reconnect(self, node):
        if not self.is_connected(node):
            self.broker.join(self.nodes[node])

    # The plant.

    def cut(self, *links, seen_by=None):
        self.plant.set_cut(links, True, seen_by)

    def repair(self, *links, seen_by=None):
        self.plant.set_cut(sorted(links), False, seen_by)

    def show_fibres(self, nodes):
        for node in nodes:
            self.plant.show(node)
        self.plant.send_notices()

    def outages(self, connection_id):
        """The plant's record of a connection's outages that have ended."""
        return [each for each in self.plant.outages if each.number == self.view(connection_id).number]

    # Clients.

    def submit(self, request):
        ticket = Ticket(request)
        if self.control:
            self.control.submit([ticket])
        return ticket

    def request(
        self,
        source,
        destination,
        protection="shared",
        id="",
        request_id="",
        holding=None,
        stream=None,
        ports=None,
        **more,
    ):
        demand = Demand(source, destination, Protection(protection), **{"node_disjoint": False, **more})
        return self.submit(Create(demand, id, request_id, holding, stream, ports=ports or {}))

    def answer(self, ticket):
        self.run_until(lambda: ticket.answer is not None)
        return ticket.answer

    def connect(self, *args, **kwargs):
        """The id of a connection that must be routed."""
        answer = self.answer(self.request(*args, **kwargs))
        assert answer.connection, answer
        return answer.connection.id

    def release(self, connection_id):
        return self.answer(self.submit(Release(connection_id)))

    def update(self, connection_id, labels=None, request_id="", **changes):
        if "protection" in changes:
            changes["protection"] = Protection(changes["protection"])
        return self.answer(self.submit(Update(connection_id, changes, labels or {}, request_id)))

    def switch(self, connection_id, request_id=""):
        return self.answer(self.submit(Switch(connection_id, request_id)))

    def set_drained(self, link, drained=True):
        self.control._inputs.now = self.now
        return self.control.set_drained([link], drained)

    def view(self, connection_id):
        return self.state.connections.by_id[connection_id].view()

    def views(self):
        return [record.view() for record in self.state.connections.by_id.values() if not record.setting_up]

    def start_audit(self):
        return self.control.start_audit()

    def audit(self, audit=None):
        audit = audit or self.start_audit()
        deadline = self.now + 1
        self.run_until(lambda: audit.is_complete or self.now > deadline)
        self.control.end_audit(audit)
        return list(audit.check(self.control.topology))[-1]

    def light(self, connection_id):
        """The links that its source takes the traffic from, if the plant has light at both receivers; or None."""
        return self.light_of(self.view(connection_id))

    def light_of(self, view):
        return self.trace(view.number, *view.demand[:2]) if self.plant.is_lit(view.number) else None

    # Time.

    def run(self, seconds):
        end = self.now + seconds
        if seconds:
            self.work()
        while self.now < end:
            self.advance(end)

    def run_until(self, condition, seconds=30):
        end = self.now + seconds
        while not condition():
            assert self.now < end, "it never happened"
            self.step(end)

    def settle(self):
        """Long enough for any recovery, and shorter than any timer."""
        self.run(0.15)

    def step(self, limit):
        """Let the controller do all that it can now. If it had nothing to do, go on to the next event."""
        if not self.work():
            self.advance(limit)

    def work(self):
        """Tests give the control core inputs without waking it. Return whether any controller did anything."""
        self.plant.send_notices()
        for controller in (controllers := self.controllers):
            controller.work()
        return any(controller.steps for controller in controllers)

    # Messages.

    def inject(self, topic, message):
        payload = message if isinstance(message, bytes) else message.SerializeToString()
        self.broker.do(self.broker.route, Message(topic, payload, topic == self.broker.topics.presence))

    def report(self, node):
        self.nodes[node].loop.send_report()

    def term_began(self, controller):
        super().term_began(controller)
        self.terms += 1
        self.on_term(controller)

    def _note_turn(self, step):
        self.events += step.events
        self.warnings += step.warnings
        self.answered = step.answered
        self.after_turn()

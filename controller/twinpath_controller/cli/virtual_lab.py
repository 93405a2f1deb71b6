"""`virtual_lab`, which is `twinpath lab --virtual` as a Python function."""

import contextlib
import dataclasses
import functools
import io
import math
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Connection, Demand, Protection
from twinpath_common.commands.flags import DEFAULT_HOLDING_SECONDS, DEFAULT_LOAD
from twinpath_common.plant.layout import Timing, layout_of
from twinpath_common.topology.model import Topology
from twinpath_common.workload import Poisson, Workload, mix_of
from twinpath_controller.cli import scenario as scenarios
from twinpath_controller.cli.progress import OnProgress
from twinpath_controller.control.policy import Policy
from twinpath_controller.lab.outage_log import ConnectionOutage
from twinpath_controller.lab.scenario import Step, random_cuts
from twinpath_controller.lab.testbed import LabSettings
from twinpath_controller.lab.virtual.controller import ControllerSettings
from twinpath_controller.lab.virtual.stage import VirtualStage
from twinpath_controller.reports.lab import Results, caption, traffic_text
from twinpath_controller.routing.options import Routing
from twinpath_controller.server.validation import Validator
from twinpath_controller.simulation.traffic import Weights, matrix_of


@dataclass(frozen=True)
class LabResult:
    summary: dict[str, Any]
    """What `twinpath lab --json` prints."""
    outages: list[ConnectionOutage]
    """The rows of outages.csv, as named tuples. `start` and `seconds` are in seconds."""
    connections: list[Connection]
    """The connections that were left at the end, apart from the traffic's."""
    output: str = ""
    """What the scenario's steps printed."""


@dataclass(frozen=True)
class VirtualRun:
    controller: ControllerSettings
    timing: Timing
    add_drop_ports: int | None
    lease: float | None
    seed: int
    template: Demand
    workload: Workload | None
    holding: float

    def play(self, steps: list[Step], out: str | os.PathLike[str] | None, on_progress: OnProgress) -> LabResult:
        async def main() -> tuple[dict[str, Any], list[Connection]]:
            paced = template._replace(protection=protection), self.holding, steps[-1].time
            start_traffic = functools.partial(stage.start_traffic, self.workload, *paced) if self.workload else None
            summary = await scenarios.play(stage, recording, steps, start_traffic, on_progress)
            async with stage.client() as client:
                return summary, await client.connections()

        topology, template = self.controller.topology, self.template
        topology.check_constraints(template)
        protection = Protection(template.protection or Protection.SHARED)
        validator = Validator(topology, protection, bool(template.node_disjoint))
        layout = layout_of(topology, self.timing, self.add_drop_ports)
        stage = VirtualStage(self.controller, validator, layout, self.lease or 0, self.seed)
        traffic = traffic_text(self.workload, self.holding, self.controller.routing, self.seed)
        assumed = self.timing, self.controller.policy.hold_off, self.controller.control_time
        results = Results(out, caption(topology, traffic, *assumed))
        recording = results.record(stage)
        summary, connections = stage.run(main)
        results.write(summary)
        return LabResult(summary, recording.outages(), connections)


def virtual_lab(
    topology: Topology,
    *,
    scenario: str | os.PathLike[str] | None = None,
    duration: float | None = None,
    cuts: int = 0,
    load: float | None = None,
    holding: float = DEFAULT_HOLDING_SECONDS,
    matrix: Weights | None = None,
    template: Demand | None = None,
    routing: Routing | None = None,
    seed: int = 1,
    wait_to_restore: float = 2.0,
    fibre_delay: bool = False,
    select_time: float = 0.0,
    switch_time: float = 0.0,
    controller_site: str | None = None,
    control_time: float = 0.0,
    add_drop_ports: int | None = None,
    standby: bool = False,
    lease: float | None = None,
    hold_off: float = 0.0,
    out: str | os.PathLike[str] | None = None,
    on_progress: Callable[[int, int], object] | None = None,
    mix: Mapping[str, float] | None = None,
) -> LabResult:
    """Run a whole lab in virtual time, and return its `LabResult`. One seed always gives the same result.

    Give either a `scenario`, as a file or as text of several lines, or a `duration` with a number of random `cuts`.
    `routing`, `matrix`, `mix` and `template`, which has the protection, are as for `simulate`. The others are flags
    of `twinpath lab`, with times in seconds. A `wait_to_restore` of `math.inf` is never. `on_progress` gets the seconds
    done and their total. Raises `InputError` for invalid settings. A step or an audit that fails is counted in the
    summary.

    >>> from twinpath_controller import load_topology
    >>> result = virtual_lab(load_topology("nsfnet16"), duration=60, cuts=5, load=10, switch_time=0.05)
    >>> result.summary["outage_ms"]["shared"]["p50"]
    50.0
    """
    times = {"select_time": select_time, "switch_time": switch_time, "control_time": control_time, "hold_off": hold_off}
    for name, value in {**times, "load": load, "holding": holding, "duration": duration, "lease": lease}.items():
        may_be_zero = name in times or name == "load"
        if value is not None and not (
            isinstance(value, Real) and (0 < value < math.inf or (may_be_zero and not value))
        ):
            raise InputError(
                f"{name} must be a finite number, {'0 or more' if may_be_zero else 'above 0'}, not {value}"
            )
    if not isinstance(topology, Topology):
        raise InputError(f"the topology is what load_topology returns, not {topology!r:.60}")
    if not (isinstance(wait_to_restore, Real) and wait_to_restore >= 0):
        raise InputError(f"wait_to_restore is 0 or more seconds, or math.inf for never; not {wait_to_restore!r}")
    for name, number in {"cuts": cuts, "add_drop_ports": add_drop_ports or 0}.items():
        if not (isinstance(number, Integral) and number >= 0):
            raise InputError(f"{name} is a whole number, 0 or more; not {number!r}")
    if (scenario is None) == (duration is None) or (cuts and duration is None):
        raise InputError("give either a scenario, or a duration with its cuts")
    if scenario is not None:
        steps = scenarios.read(scenario, LabSettings(topology, standby=standby))
    else:
        steps = random_cuts(topology, duration or 0, cuts, holding, seed)
    load = (DEFAULT_LOAD if duration or matrix or mix else 0) if load is None else load
    workload = Poisson(len(topology.nodes), load, seed, matrix_of(topology, matrix), mix_of(mix)) if load else None
    policy = Policy(None if wait_to_restore == math.inf else wait_to_restore, hold_off=hold_off)
    controller = ControllerSettings(topology, routing or Routing(), policy, standby, control_time)
    timing = Timing(fibre_delay, select_time, switch_time, controller_site)
    run = VirtualRun(controller, timing, add_drop_ports, lease, seed, template or Demand("", ""), workload, holding)
    stdout = sys.stdout

    def show_progress(done: int, total: int, note: str) -> None:
        with contextlib.redirect_stdout(stdout):
            on_progress and on_progress(done, total)

    with contextlib.redirect_stdout(io.StringIO()) as printed:
        result = run.play(steps, out, show_progress)
    return dataclasses.replace(result, output=printed.getvalue())

"""Says which kernels a router needs, so that they can be compiled side by side before the first request."""

import importlib
from collections.abc import Callable, Iterable
from typing import Any

from twinpath_controller.compiled import prepare
from twinpath_controller.network import allocation, channels
from twinpath_controller.routing import decide, ksp_ff
from twinpath_controller.routing.bottleneck import find_bottleneck
from twinpath_controller.routing.diagnosis import diagnose
from twinpath_controller.routing.exact import exact
from twinpath_controller.routing.options import KERNELS, Routing, is_plug_in
from twinpath_controller.routing.rearrange import make_room_for_backup, rearrange
from twinpath_controller.routing.reroute import reroute
from twinpath_controller.routing.wavelength_scan import wavelength_scan

Kernel = Callable[..., Any]


def algorithm_kernel(routing: Routing) -> Kernel:
    name = routing.algorithm.replace("-", "_")
    function: Kernel = getattr(importlib.import_module(f"{__package__}.{name}"), name)
    return function


def prepare_routing(routing: Routing, *others: Kernel, by_address: Iterable[Kernel] = ()) -> None:
    """Compile or load the algorithm, the searches that explain a block, and any that Python or a kernel will call."""
    own: list[Kernel] = [rearrange, reroute] if routing.algorithm == "defragment" else []
    if routing.algorithm in KERNELS:
        own.append(algorithm_kernel(routing))
    else:  # Compiling these on first use would count towards a request's time limit.
        others += decide.begin, decide.decide, decide.explain, decide.commit, allocation.try_release
    if is_plug_in(routing.algorithm):
        others += decide.weigh_for_answer, ksp_ff.start_for_view, ksp_ff.next_within_reach
    prepare([exact, *own, wavelength_scan, diagnose, *by_address], others)


def prepare_control(routing: Routing) -> None:
    """Compile or load every kernel that the control core may call, so that none delays a request."""
    moves = [make_room_for_backup] if routing.algorithm in ("rearrange", "defragment") else []
    decisions = decide.decide, decide.commit, decide.find_backup, decide.move_backups, decide.explain
    changes = allocation.reserve, allocation.undo_moves, allocation.read_move, allocation.try_release
    prepare_routing(routing, *moves, find_bottleneck, *decisions, *changes, channels.evict, channels.has_room)

"""Routing and simulation from Python, with no controller running.

The public surface is what `__all__` names here. Every other module is internal. Demands, lightpaths and errors
come from `twinpath`.
"""

from typing import TYPE_CHECKING

from twinpath.sdk.lazy import lazy_attributes

if TYPE_CHECKING:
    from twinpath_controller.network.loading import load_topology
    from twinpath_controller.network.topology import Link, Node, Topology
    from twinpath_controller.routing.options import Routing
    from twinpath_controller.routing.planner import Planner
    from twinpath_controller.routing.view import NetworkView
    from twinpath_controller.study.simulator import SimulationResult, simulate
else:  # The command line imports this package too, and must start at once.
    __getattr__ = lazy_attributes(
        __name__,
        {
            "twinpath_controller.network.loading": ("load_topology",),
            "twinpath_controller.network.topology": ("Link", "Node", "Topology"),
            "twinpath_controller.routing.options": ("Routing",),
            "twinpath_controller.routing.planner": ("Planner",),
            "twinpath_controller.routing.view": ("NetworkView",),
            "twinpath_controller.study.simulator": ("SimulationResult", "simulate"),
        },
    )

__all__ = [
    "Link",
    "NetworkView",
    "Node",
    "Planner",
    "Routing",
    "SimulationResult",
    "Topology",
    "load_topology",
    "simulate",
]

"""Routing, simulation, planning and virtual labs from Python, with no controller running.

The public surface is what `__all__` names here. Every other module is internal. Demands, lightpaths and errors
come from `twinpath`.
"""

from typing import TYPE_CHECKING

from twinpath.sdk.lazy import lazy_attributes

if TYPE_CHECKING:
    from twinpath_common.topology.loading import load_topology
    from twinpath_common.topology.model import Link, Node, Topology
    from twinpath_controller.cli.virtual_lab import LabResult, virtual_lab
    from twinpath_controller.planning.availability import Availability, availability
    from twinpath_controller.planning.dimensioning import Dimensioning, dimension
    from twinpath_controller.planning.floor import blocking_floor
    from twinpath_controller.planning.signal_quality import qualify
    from twinpath_controller.routing.options import Routing
    from twinpath_controller.routing.planner import Planner
    from twinpath_controller.routing.view import NetworkView
    from twinpath_controller.simulation.simulator import SimulationResult, simulate
    from twinpath_controller.simulation.usage import Usage
else:  # The command line imports this package too, and must start at once.
    __getattr__ = lazy_attributes(
        __name__,
        {
            "twinpath_controller.cli.virtual_lab": ("LabResult", "virtual_lab"),
            "twinpath_common.topology.loading": ("load_topology",),
            "twinpath_common.topology.model": ("Link", "Node", "Topology"),
            "twinpath_controller.routing.options": ("Routing",),
            "twinpath_controller.routing.planner": ("Planner",),
            "twinpath_controller.routing.view": ("NetworkView",),
            "twinpath_controller.simulation.simulator": ("SimulationResult", "simulate"),
            "twinpath_controller.planning.availability": ("Availability", "availability"),
            "twinpath_controller.planning.signal_quality": ("qualify",),
            "twinpath_controller.planning.dimensioning": ("Dimensioning", "dimension"),
            "twinpath_controller.planning.floor": ("blocking_floor",),
            "twinpath_controller.simulation.usage": ("Usage",),
        },
    )

__all__ = [
    "Availability",
    "Dimensioning",
    "LabResult",
    "Link",
    "NetworkView",
    "Node",
    "Planner",
    "Routing",
    "SimulationResult",
    "Topology",
    "Usage",
    "availability",
    "blocking_floor",
    "dimension",
    "load_topology",
    "qualify",
    "simulate",
    "virtual_lab",
]

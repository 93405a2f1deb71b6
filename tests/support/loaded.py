"""Random networks that fill up, for checking decisions against the reference."""

import random

from tests.support.networks import random_network
from tests.support.reference import Reference, random_demand
from twinpath_controller import Planner


def reference_of(planner):
    return Reference(planner.topology, [(each.demand, each.working, each.backup) for each in planner.connections()])


def loaded_decisions(routing, networks, seed=0, requests=14):
    """Yield (reference, demand, route) as random networks fill up, each decision on what the last ones left."""
    rng = random.Random(seed)
    for _ in range(networks):
        planner = Planner(random_network(rng, nodes=(4, 6), wavelengths=(1, 2, 3, 96)), routing)
        protections = rng.choice([("dedicated",), ("shared",), ("none", "dedicated", "shared", "shared")])
        for _ in range(requests):
            demand = random_demand(rng, planner.topology, rng.random() < 0.6, protections)
            before, route = reference_of(planner), planner.route(demand)
            yield before, demand, route
            admission = planner.connect(demand)
            assert admission.reason == route.reason and admission.moved == route.moved
            reference_of(planner).assert_sound()
            if planner.connections() and rng.random() < 0.3:
                planner.release(rng.choice(planner.connections()).id)

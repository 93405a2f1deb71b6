"""What a schedule adds if its topology is reloaded. The links only change their order, which renumbers the nodes' ports."""

import dataclasses

from tests.support.reloading import reloading

FIRST_SEED = 10_000_000


def is_chosen(seed):
    """One schedule in five has reloads, from the seed 10,000,000 on."""
    return seed >= FIRST_SEED and seed % 5 == 0


class Reloads:
    def __init__(self, schedule):
        self.net, self.rng, self.counts = schedule.net, schedule.rng, schedule.counts
        self.weights, self._is_running = {self.reload: 5}, False

    def reload(self):
        """The reload goes on beside the schedule's next requests and faults."""

        def proceed():
            self._is_running = next(steps, False) is None
            if self._is_running:
                net.later(0.002, proceed)
            else:
                self.counts["reloads" if outcome else "reloads that were given up"] += 1

        net, outcome = self.net, []
        if net.control and not self._is_running:
            links = tuple(self.rng.sample(net.topology.links, len(net.topology.links)))
            steps = reloading(
                net, dataclasses.replace(net.topology, links=links), outcome, build=self.rng.choice([1, 1, 100])
            )
            proceed()

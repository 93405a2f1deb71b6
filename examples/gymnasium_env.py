"""A Gymnasium environment for protected routing. It needs `pip install gymnasium`. Run it to see a first-fit policy.

Each step is one request. Action `i * k + j` takes working route i and that route's backup j, each on its first free
wavelength, and the last action blocks. `info["action_mask"]` says which are possible; any other blocks too. The reward
is 1 for an admitted request, and 0 for a blocked one.

`simulate` calls its algorithm, while an agent calls its environment. So the simulation runs in a thread, where the
algorithm hands each request to `step` and waits for the action. One seed then gives the requests that `simulate` gets.
"""

import contextlib
import threading
from queue import SimpleQueue
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from twinpath import Demand, Lightpath, Protection, TwinpathError
from twinpath_controller import NetworkView, Routing, load_topology, simulate

Pair = tuple[Lightpath, Lightpath]
Observation = NDArray[np.float32]


class ProtectedRouting(gymnasium.Env[Observation, Any]):
    """An observation has each link's share of free channels, and then each action's hops over the number of links."""

    def __init__(self, network: str = "nsfnet16", load: float = 12, k: int = 3, requests: int = 1000) -> None:
        self.topology, self.load, self.k, self.requests = load_topology(network), load, k, requests
        self.action_space = gymnasium.spaces.Discrete(k * k + 1)
        self.observation_space = gymnasium.spaces.Box(0, 1, (len(self.topology.links) + k * k,), np.float32)
        self._thread: threading.Thread | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self.close()
        self._questions, self._answers = SimpleQueue[Any](), SimpleQueue[Any]()
        seed = int(self.np_random.integers(2**31)) if seed is None else seed
        self._thread, self._steps = threading.Thread(target=self._simulate, args=[seed], daemon=True), 0
        self._thread.start()
        return self._next_request()

    def step(self, action: int) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        reward, self._steps = float(int(action) in self._pairs), self._steps + 1
        self._answers.put(int(action))
        observation, info = self._next_request()
        return observation, reward, False, self._steps >= self.requests, info

    def action_masks(self) -> NDArray[np.int8]:
        return np.array([*(action in self._pairs for action in range(self.k * self.k)), True], np.int8)

    def close(self) -> None:
        if self._thread:
            self._answers.put(None)
            self._thread.join()
            self._thread = None

    def _next_request(self) -> tuple[Observation, dict[str, Any]]:
        if isinstance(question := self._questions.get(), Exception):
            raise question
        observation, self._pairs = question
        return observation, {"action_mask": self.action_masks()}

    def _simulate(self, seed: int) -> None:
        try:
            template = Demand("", "", Protection.SHARED)
            simulate(
                self.topology, self.load, 2**62, routing=Routing(self._ask), template=template, warmup=0, seed=seed
            )
        except TwinpathError as error:
            self._questions.put(error)

    def _ask(self, view: NetworkView, demand: Demand) -> Pair | None:
        pairs = self._candidates(view)
        free = [len(view.free_on([link.id])) / view.wavelengths for link in self.topology.links]
        hops = [sum(len(path.links) for path in pairs.get(action, ())) / len(free) for action in range(self.k * self.k)]
        self._questions.put((np.array(free + hops, np.float32), pairs))
        if (action := self._answers.get()) is None:
            raise RuntimeError("the episode has ended")
        return pairs.get(action)

    def _candidates(self, view: NetworkView) -> dict[int, Pair]:
        pairs = {}
        for i, route in enumerate(view.routes(self.k)):
            if free := view.free_on(route):
                usable = view.usable_by_backup(working := view.lightpath(route, min(free)))
                for j, backup in enumerate(view.routes(self.k, disjoint_from=route)):
                    if wavelengths := frozenset.intersection(*(usable[link] for link in backup)):
                        pairs[i * self.k + j] = working, view.lightpath(backup, min(wavelengths))
        return pairs


def first_fit_blocking(env: ProtectedRouting, seed: int) -> float:
    """Always take the first possible action, as `ksp-ff` does."""
    with contextlib.closing(env):
        (_, info), admitted, is_over = env.reset(seed=seed), 0.0, False
        while not is_over:
            _, reward, _, is_over, info = env.step(int(np.argmax(info["action_mask"])))
            admitted += reward
    return (env.requests - admitted) / env.requests


if __name__ == "__main__":
    env = ProtectedRouting(requests=10_000)
    built_in = simulate(env.topology, env.load, env.requests, routing=Routing("ksp-ff", paths=env.k), warmup=0, seed=1)
    print(f"first fit blocks {first_fit_blocking(env, seed=1):.2%}, and ksp-ff {built_in.blocking:.2%}")

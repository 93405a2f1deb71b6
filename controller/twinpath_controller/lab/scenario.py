"""Reads or generates a scenario: a line for each step, with its time in seconds and then a command or a fault."""

import math
import random
import re
import shlex
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

from twinpath.sdk.errors import InputError, suggestion
from twinpath_common.topology.model import Topology
from twinpath_controller.lab.embedded_broker import OWN_BROKERS
from twinpath_controller.lab.testbed import LabSettings

FAULTS = ("kill", "pause", "resume")
PROCESSES = ("controller", "standby", "broker", "plant", "node")
DEFAULT_END = 2.0
"""A scenario with no `end` runs for this long after its last step."""
WARM_UP_HOLDINGS, SHORTEST_INTERVAL = 3, 0.1


class Step(NamedTuple):
    line: int
    time: float
    words: tuple[str, ...]
    command: Any = None
    """For an operator's command, its parsed arguments."""
    is_generated: bool = False

    @property
    def text(self) -> str:
        return shlex.join(self.words)

    @property
    def target(self) -> tuple[str, ...]:
        return self.words[1:] if self.words[0] in FAULTS else ()


def read_scenario(text: str, lab: LabSettings, read_command: Callable[[list[str]], Any]) -> list[Step]:
    """Return the steps, of which the last is `end`. Raises `InputError` with the line of the first mistake."""
    steps: list[Step] = []
    for number, line in enumerate(text.splitlines(), 1):
        try:
            if words := _split(line):
                steps.append(_read_step(number, words, steps, lab, read_command))
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
    if not steps:
        raise InputError("it has no steps")
    return steps if steps[-1].words == ("end",) else [*steps, Step(0, steps[-1].time + DEFAULT_END, ("end",))]


def _split(line: str) -> list[str]:
    """As in a shell, a comment starts at a # that begins a word, so the link A-B#2 needs no quotes."""
    lexer, words = shlex.shlex(line, posix=True), []
    lexer.whitespace_split, lexer.commenters = True, ""
    try:
        while not line[lexer.instream.tell() :].lstrip().startswith("#") and (word := lexer.get_token()) is not None:  # type: ignore[attr-defined]
            words.append(word)
    except ValueError as error:
        raise InputError(str(error).lower()) from None
    return words


def _read_step(
    number: int, words: list[str], earlier: list[Step], lab: LabSettings, read_command: Callable[[list[str]], Any]
) -> Step:
    try:
        time = float(words[0].replace(",", "."))
    except ValueError:
        time = math.nan
    if not 0 <= time < math.inf:
        raise InputError(f"a step starts with its time in seconds, not {words[0][:40]!r}")
    if re.fullmatch(r"[1-9]\d*,\d{3}", words[0]):
        raise InputError(f"the time {words[0]} can be read in two ways; write it with a point, or with no comma")
    if earlier and earlier[-1].words == ("end",):
        raise InputError("this step comes after the end")
    if earlier and time < earlier[-1].time:
        raise InputError(f"its time, {time:g} s, is before that of the step above it")
    action = words[2:] if words[1:2] == ["twinpath"] else words[1:]
    if not action:
        raise InputError("the line has a time, and no command")
    step = Step(number, time, (action[0].lower(), *action[1:]))
    if step.words[0] in FAULTS:
        _check_fault(step, earlier, lab)
    elif step.words[0] == "end" and step.words[1:]:
        raise InputError("nothing may follow end on its line")
    elif step.words[0] != "end":
        step = step._replace(command=read_command(list(step.words)))
    return step


def _check_fault(step: Step, earlier: list[Step], lab: LabSettings) -> None:
    verb, kind = step.words[0], "".join(step.target[:1])
    if kind not in PROCESSES or len(step.target) != (2 if kind == "node" else 1):
        hint = suggestion(kind, PROCESSES) if kind not in PROCESSES else ""
        hint += "; put a name that has spaces in quotes" if kind == "node" and step.target[2:] else ""
        raise InputError(f"{verb} takes controller, standby, broker, plant or node NAME{hint}")
    if kind == "node":
        lab.topology.node(step.target[1])
        if lab.nodes_per_process > 1:
            raise InputError(
                "a node can be stopped alone only if it has a process of its own; drop --nodes-per-process"
            )
    if kind == "standby" and not lab.standby:
        raise InputError("this lab has no standby; add --standby")
    if kind == "broker" and lab.broker not in OWN_BROKERS:
        raise InputError("the lab can stop only a broker that it runs itself")
    if verb == "resume" and step not in pair_resumes([*earlier, step]).values():
        raise InputError(f"the {' '.join(step.target)} has not been paused or killed")


def pair_resumes(steps: list[Step]) -> dict[int, Step]:
    """Map the line of each step that stops a process to the step that resumes that process, if there is such a step.

    A `resume` belongs to the latest stop. Two controllers can be stopped, so a second `resume` belongs to the stop
    before that.
    """
    stops, pairs = defaultdict[tuple[str, ...], list[Step]](list), {}
    for step in (each for each in steps if each.target):
        open_stops = stops[step.target]
        if step.words[0] != "resume":
            open_stops[:] = [*open_stops[-1:], step] if step.target[0] in ("controller", "standby") else [step]
        elif open_stops:
            pairs[open_stops.pop().line] = step
    return pairs


def random_cuts(topology: Topology, duration: float, cuts: int, holding: float, seed: int) -> list[Step]:
    """Return the steps of a run with evenly spread cuts of random links.

    The warm-up is three holding times, but no more than a quarter of the run. Each cut is repaired half way to the
    next.
    """
    warm_up, draws, steps = min(WARM_UP_HOLDINGS * holding, duration / 4), random.Random(seed), list[Step]()
    interval = (duration - warm_up) / (cuts or 1)
    if cuts and (interval < SHORTEST_INTERVAL or not topology.links):
        most = int((duration - warm_up) / SHORTEST_INTERVAL) if topology.links else 0
        raise InputError(f"a run of {duration:g} s has room for {most:,} cuts after its warm-up, and not for {cuts:,}")
    for place in range(cuts):
        link = draws.choice(topology.links).id
        for verb, time in (("cut", warm_up + place * interval), ("repair", warm_up + (place + 0.5) * interval)):
            steps.append(Step(len(steps) + 1, round(time, 6), (verb, link), is_generated=True))
    return [*steps, Step(len(steps) + 1, duration, ("end",), is_generated=True)]

"""Writes the files of `twinpath lab --out`, for a run of any kind."""

import heapq
import itertools
import json
import os
from typing import Any

from twinpath.sdk.model import Event
from twinpath_common.commands.output import count
from twinpath_common.plant.layout import Timing
from twinpath_common.topology.model import Topology
from twinpath_common.workload import Poisson, Workload, mix_text
from twinpath_controller.lab.recording import Mark, Recording
from twinpath_controller.lab.stage import Stage
from twinpath_controller.network.optics import with_units
from twinpath_controller.reports.tables import make_folder, write_csv
from twinpath_controller.routing.options import Routing, name_of

CSV_COLUMNS = ("connection", "protection", "start", "ms", "cause", "ended_by")
SORTED_ENTRIES = 10_000
"""Events arrive a little late, so this many wait in memory to be written in the order of their times."""


def traffic_text(workload: Workload | None, holding: float, routing: Routing, seed: int) -> str:
    if isinstance(workload, Poisson):
        mix = f", mixed as {mix_text(workload.mix)}" if workload.mix else ""
        return f"{name_of(routing)}, {workload.load:g} Erlang held for {holding:g} s{mix}, seed {seed}"
    return name_of(routing) + (", a trace" if workload else "")


def caption(topology: Topology, traffic: str, timing: Timing, hold_off: float, control_time: float | None) -> str:
    """Say what was assumed. `control_time` is None for real processes."""
    assumed = [
        f"{1000 * timing.select_time:g} ms for a selector",
        f"{1000 * timing.switch_time:g} ms for a cross-connect",
        "5 µs for each km of fibre" if timing.fibre_delay else "no fibre delay",
        f"the controller at {timing.controller_site}" if timing.controller_site else "no delay to the controller",
        *([f"a hold-off time of {1000 * hold_off:g} ms"] if hold_off else []),
    ]
    where = f"{topology.name}, {count(topology.wavelengths, 'wavelength')}, {traffic}. Simulated optics"
    if control_time is None:
        return f"{where}, real processes. Assumed: {', '.join(assumed)}. The host's own delays come on top."
    return f"{where}, virtual time. Assumed: {', '.join(assumed)}, {1000 * control_time:g} ms for each of its turns."


class Results:
    """The folder for a run's files, if there is one. It is made before the run, so that a bad name costs no time."""

    def __init__(self, out: str | os.PathLike[str] | None, caption: str) -> None:
        self.folder, self._caption = make_folder(os.fspath(out)) if out else None, caption
        self._waiting: list[tuple[float, int, Event | Mark]] = []
        self.recording: Recording | None = None
        self._order, self._mode = itertools.count(), "w"

    def record(self, stage: Stage) -> Recording:
        self._topology = stage.topology
        self.recording = Recording(stage, self._add_entry if self.folder else None)
        return self.recording

    def _add_entry(self, entry: Event | Mark) -> None:
        heapq.heappush(self._waiting, (entry.time, next(self._order), entry))
        if len(self._waiting) > SORTED_ENTRIES:
            self._write_entries(SORTED_ENTRIES // 100)

    def _write_entries(self, number: int) -> None:
        assert self.folder and self.recording
        with (self.folder / "events.jsonl").open(self._mode, encoding="utf-8") as file:
            for _ in range(number):
                time, _, entry = heapq.heappop(self._waiting)
                print(json.dumps({"seconds": round(time - self.recording.start, 6), **self._json(entry)}), file=file)
        self._mode = "a"

    def _json(self, entry: Event | Mark) -> dict[str, Any]:
        if isinstance(entry, Mark):
            return {"time": entry.time, "kind": "step", "description": entry.text}
        if connection := entry.connection:  # A virtual lab's lightpaths come without their lengths and frequencies.
            legs = {leg: with_units(self._topology, getattr(connection, leg)) for leg in ("working", "backup", "home")}
            entry = entry._replace(connection=connection._replace(**legs))
        return entry.to_dict()

    def write(self, summary: dict[str, Any]) -> None:
        if not ((folder := self.folder) and (recording := self.recording)):
            return
        from twinpath_controller.reports import figures, outage_plot, timeline  # matplotlib is slow to load.

        outages = recording.outages()
        rows = (each._asdict() | {"start": f"{each.start:.6f}", "ms": f"{1000 * each.seconds:.3f}"} for each in outages)
        write_csv(folder / "outages.csv", rows, CSV_COLUMNS)
        (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        self._write_entries(len(self._waiting))
        figures.save(lambda figure: outage_plot.draw(figure, outages), self._caption, folder / "outages")
        figures.save(lambda figure: timeline.draw(figure, recording, outages), self._caption, folder / "timeline")

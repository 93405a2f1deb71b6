"""The report of a lab run of any kind: the summary that is printed, and the files of --out."""

import heapq
import itertools
import json
import os
from typing import Any

from twinpath.sdk.model import Event
from twinpath_agents.plant.layout import Timing
from twinpath_common.commands import output
from twinpath_common.commands.output import count, duration_text
from twinpath_common.workload import Poisson, Workload
from twinpath_controller.lab.recording import Mark, Recording
from twinpath_controller.lab.stage import Stage
from twinpath_controller.network.optics import with_units
from twinpath_controller.network.topology import Topology
from twinpath_controller.routing.options import Routing
from twinpath_controller.tables import make_folder, write_csv

CAUSES = {
    "selector": "outages while a selector moved traffic",
    "disconnection": "outages from a lost cross-connect",
    "misconnection": "outages from another's signal",
}
CSV_COLUMNS = ("connection", "protection", "start", "ms", "cause", "ended_by")
SORTED_ENTRIES = 10_000
"""Events arrive a little late, so this many wait in memory to be written in the order of their times."""


def traffic_text(workload: Workload | None, holding: float, routing: Routing, seed: int) -> str:
    if isinstance(workload, Poisson):
        return f"{routing.algorithm}, {workload.load:g} Erlang held for {holding:g} s, seed {seed}"
    return routing.algorithm + (", a trace" if workload else "")


def caption(topology: Topology, traffic: str, timing: Timing, control_time: float | None) -> str:
    """Say what was assumed. `control_time` is None for real processes."""
    assumed = [
        f"{1000 * timing.select_time:g} ms for a selector",
        f"{1000 * timing.switch_time:g} ms for a cross-connect",
        "5 µs for each km of fibre" if timing.fibre_delay else "no fibre delay",
        f"the controller at {timing.controller_site}" if timing.controller_site else "no delay to the controller",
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
        from twinpath_controller.lab.plots import distribution, save, timeline  # matplotlib is slow to load.

        outages = recording.outages()
        rows = (each._asdict() | {"start": f"{each.start:.6f}", "ms": f"{1000 * each.seconds:.3f}"} for each in outages)
        write_csv(folder / "outages.csv", rows, CSV_COLUMNS)
        (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        self._write_entries(len(self._waiting))
        save(lambda figure: distribution.draw(figure, outages), self._caption, folder / "outages")
        save(lambda figure: timeline.draw(figure, recording, outages), self._caption, folder / "timeline")


def print_outages(summary: dict[str, dict[str, Any]], *more_rows: tuple[str, ...]) -> None:
    """Print what `summarise` gives, with the kinds of protection side by side."""
    rows = _outage_rows("outages from cuts", list(summary.values()))
    for cause, title in CAUSES.items():
        figures = [each["others_by_cause"][cause] for each in summary.values()]
        if any(each["count"] for each in figures):
            rows += [row for row in _outage_rows(title, figures) if row[0] not in ("  median", "  p99")]
    heading = "at the receivers, by the plant", *("unprotected" if name == "none" else name for name in summary)
    output.print_table([heading, *rows, *more_rows])


def _outage_rows(title: str, figures: list[dict[str, Any]]) -> list[tuple[str, ...]]:
    def counts(title: str, key: str) -> tuple[str, ...]:
        return title, *(f"{each[key]:,}" for each in figures)

    def times(title: str, key: str) -> tuple[str, ...]:
        return title, *("-" if each[key] is None else duration_text(each[key] / 1000) for each in figures)

    rows = [counts(title, "count"), times("  median", "p50")]
    rows += [times("  p99", "p99")] if any(each["count"] >= 100 for each in figures) else []
    rows.append(times("  longest", "max"))
    if any(each["ended_by_release"] for each in figures):
        rows.append(counts("  released before the light came back", "ended_by_release"))
    if any(each["ongoing"] for each in figures):
        rows += [counts("  still dark, and not in those times", "ongoing"), times("    so far, up to", "ongoing_max")]
    return rows


def misconnections_text(summary: dict[str, Any]) -> str:
    in_service = summary["misconnections_in_service"]
    text = f"{in_service:,}: a receiver had another connection's signal" if in_service else "none in service"
    if others := summary["misconnections"] - in_service:
        text += f" ({others:,} harmless, before a set-up's answer or after a release)"
    return text


def all_requests_failed(summary: dict[str, Any]) -> bool:
    return bool(summary.get("failed")) and not summary["offered"]


def print_summary(summary: dict[str, Any]) -> None:
    rows = []
    if "offered" in summary:
        failed = f", {summary['failed']:,} failed" if summary.get("failed") else ""
        rows.append(("requests", f"{summary['offered']:,} offered, {summary['blocked']:,} blocked{failed}"))
        reasons = ", ".join(f"{number:,} {reason}" for reason, number in summary["blocked_by"].items())
        reasons += "; the times when a fibre was cut are included" if summary.get("cuts") and "steps" in summary else ""
        blocking = f"{summary['blocking']:.2%}" + (f" ({reasons})" if summary["blocked"] else "")
        rows.append(("blocking", "FAILED: no request was answered" if all_requests_failed(summary) else blocking))
    if "steps" in summary:
        rows.append(("cuts", f"{summary['cuts']:,}"))
    if summary.get("plant_restarts"):
        rows.append(("plant", "it was killed, and lost track of what was dark then; the outages above are incomplete"))
    if "recovery_ms" in summary:
        rows.append(("set-ups", f"{summary['setups_per_second']:,.0f} a second, each stored and acknowledged"))
        rows.append(("cuts", f"{summary['cuts']}, with {count(summary['switchovers'], 'switchover')}"))
        if (recovery := summary["recovery_ms"])["max"] is not None:
            times = f"{recovery['p50']:.1f} ms median, {recovery['max']:.1f} ms at worst"
            rows.append(("recovery", f"{times}, from the cut to the controller's last acknowledgement"))
    if summary.get("failed_steps"):
        rows.append(("steps", f"FAILED: {summary['failed_steps']} of {summary['steps']}"))
    faults = summary["audit_faults"]
    rows.append(("misconnections", misconnections_text(summary)))
    rows.append(("audit", f"FAILED: {count(faults, 'fault')}" if faults else "clean"))
    print_outages(summary["outage_ms"])
    output.print_table(rows)

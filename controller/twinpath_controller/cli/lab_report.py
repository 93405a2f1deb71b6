"""Prints the summary of a lab run of any kind."""

from typing import Any

from twinpath_common.commands import output
from twinpath_common.commands.output import count, duration_text

CAUSES = {
    "selector": "outages while a selector moved traffic",
    "disconnection": "outages from a lost cross-connect",
    "misconnection": "outages from another's signal",
    "transmitter": "outages from a dead transmitter",
}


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
        rows += output.protection_rows(summary.get("by_protection", {}))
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

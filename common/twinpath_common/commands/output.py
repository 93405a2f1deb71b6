"""What commands print: results on standard output, and everything else on standard error."""

import json
import logging
import re
import sys
from collections.abc import Container, Mapping, Sequence
from typing import Any

from twinpath.sdk.model import Lightpath

log = logging.getLogger("twinpath")


def printable(text: str) -> str:
    """Escape the control characters, except line ends, so that a file's text cannot send codes to the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


class _JsonFormat(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {"time": round(record.created, 3), "level": record.levelname.lower(), "logger": record.name}
        entry["message"] = record.getMessage()
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


class _TextFormat(logging.Formatter):
    timestamps = False

    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        when = f"{self.formatTime(record)} " if self.timestamps else ""
        return printable(f"{when}{level}{super().format(record)}")


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except OSError:  # A full disk or a closed pipe must not stop a controller.
            return


_handler = _Handler()


def start_logging(form: str, level: str) -> None:
    _handler.setFormatter(_JsonFormat() if form == "json" else _TextFormat())
    logging.getLogger().addHandler(_handler)
    for package in ("twinpath", "twinpath_common", "twinpath_controller", "twinpath_agents"):
        logging.getLogger(package).setLevel(level.upper())


def log_with_times() -> None:
    """Put the time on each log line, for the commands that run for long."""
    if isinstance(_handler.formatter, _TextFormat):
        _handler.formatter.timestamps = True


def warn(text: str) -> None:
    log.warning("%s", text)


def print_error(program: str, text: str) -> None:
    if isinstance(_handler.formatter, _JsonFormat):
        log.error("%s", text)
    else:
        print(printable(f"{program}: {text}".replace("\n", "\\n")), file=sys.stderr)


def print_json(entry: Any) -> None:
    print(json.dumps(entry), flush=True)


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def path_text(path: Lightpath | None, parallel: Container[str] = ()) -> str:
    """Format a lightpath by its nodes. Links in `parallel` are named too, since their ends do not identify them."""
    if not path:
        return "none"
    hops = (
        f" [{link}] > {node}" if link in parallel else f" > {node}"
        for link, node in zip(path.links, path.nodes[1:], strict=True)
    )
    units = [f"{path.frequency_thz:.10g} THz"] if path.frequency_thz else []
    units += [] if path.km is None else [f"{path.km:,.0f} km", f"{path.latency_ms:.3g} ms"]
    units += [] if path.gsnr_db is None else [f"GSNR {path.gsnr_db:.1f} dB"]
    return f"{path.nodes[0]}{''.join(hops)} on wavelength {path.wavelength}" + (
        f" ({', '.join(units)})" if units else ""
    )


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def bound_text(value: float) -> str:
    """Format an upper bound to two digits, rounding up so that it is still an upper bound."""
    import decimal

    return f"{float(decimal.Context(2, decimal.ROUND_CEILING).create_decimal(repr(value))):.2g}"


def duration_text(seconds: float) -> str:
    return f"{1000 * seconds:.1f} ms" if seconds < 1 else f"{seconds:,.2f} s"


def blocking_text(blocked: int, blocking: float, interval: Sequence[float]) -> str:
    low, high = interval
    return f"{blocking:.3g} (95%: {low:.3g} to {high:.3g})" if blocked else f"below {bound_text(high)} (95%)"


def protection_rows(by_protection: Mapping[str, Mapping[str, Any]]) -> list[tuple[str, str]]:
    """Return a table's rows for the blocking of each class of a mixed traffic."""
    rows = []
    for name, each in by_protection.items():
        text = blocking_text(each["blocked"], each["blocking"], each["ci95"])
        rows.append((f"  {'unprotected' if name == 'none' else name}", f"{text}, of {each['offered']:,} offered"))
    return rows

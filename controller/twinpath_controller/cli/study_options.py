"""The flags of `twinpath study`."""

import argparse

from twinpath_common.commands import flags
from twinpath_common.commands.program import Parser
from twinpath_controller.cli.options import add_routing


def _loads(text: str) -> list[float]:
    loads: list[float] = []
    for part in text.split(","):
        numbers = [flags.positive(each) for each in part.split(":")]
        first, last, step = (*numbers, 1.0)[:3] if len(numbers) > 1 else (numbers[0], numbers[0], 1.0)
        if len(numbers) > 3 or not 0 <= (last - first) / step < 1_000:
            raise argparse.ArgumentTypeError(
                f"a range is FIRST:LAST or FIRST:LAST:STEP, of up to 1,000 loads; not {part!r}"
            )
        loads += [float(f"{first + step * index:.10g}") for index in range(int((last - first) / step + 1e-9) + 1)]
    return sorted(set(loads))


def _fraction(text: str) -> float:
    value = flags.positive(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    if value >= 1:
        raise argparse.ArgumentTypeError(f"it is a fraction such as 0.05, or a percentage such as 5%; not {text}")
    return value


def add_study(parser: Parser) -> None:
    add_routing(parser, several=True)
    group = parser.add_argument_group("the sweep")
    group.add_argument(
        "--out",
        default="study",
        metavar="DIR",
        help="for the tables and the plot; run again to resume (default: study)",
    )
    group.add_argument("--protection", action="append", metavar="KIND,...", help="default: dedicated,shared")
    group.add_argument("--disjoint", choices=("link", "node"), help="default: link")
    group.add_argument(
        "--load",
        "--loads",
        type=_loads,
        metavar="ERLANG,...",
        help="such as 5,8,12 or 10:50:5 (default: chosen to suit the network)",
    )
    group.add_argument("--matrix", metavar="FILE", help="how often each pair asks (default: all alike)")
    group.add_argument("--target-blocking", type=_fraction, metavar="P", help="find the load at which blocking is P")
    group.add_argument(
        "--precision",
        type=_fraction,
        default=0.05,
        help="half an interval's width, relative to the estimate (default: 5%%)",
    )
    group.add_argument("--confidence", type=_fraction, default=0.95, help="default: 95%%")
    group.add_argument(
        "--max-requests",
        type=flags.whole(1),
        default=1_000_000,
        metavar="N",
        help="for each point (default: 1,000,000)",
    )
    group.add_argument("--warmup", type=flags.whole(0), metavar="N", help="default: 10 holding times, at least 1,000")
    group.add_argument("--workers", type=flags.whole(1), metavar="N", help="processes (default: one for each core)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster instead, such as tcp://HOST:8786")

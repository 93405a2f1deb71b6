"""The flags of `twinpath study`."""

import argparse

from twinpath_common.commands.flags import MATRIX_HELP, positive, whole
from twinpath_common.commands.program import Parser
from twinpath_controller.cli.options import WARMUP, add_routing


def _loads(text: str) -> list[float]:
    loads: list[float] = []
    for part in text.split(","):
        numbers = [positive(each) for each in part.split(":")]
        first, last, step = (*numbers, 1.0)[:3] if len(numbers) > 1 else (numbers[0], numbers[0], 1.0)
        if len(numbers) > 3 or not 0 <= (last - first) / step < 1_000:
            raise argparse.ArgumentTypeError(
                f"a range is FIRST:LAST or FIRST:LAST:STEP, of up to 1,000 loads; not {part!r}"
            )
        loads += [float(f"{first + step * index:.10g}") for index in range(int((last - first) / step + 1e-9) + 1)]
    return sorted(set(loads))


def _fraction(text: str) -> float:
    value = positive(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    if value >= 1:
        raise argparse.ArgumentTypeError(f"it is a fraction such as 0.05, or a percentage such as 5%; not {text}")
    return value


def add_study(parser: Parser) -> None:
    add_routing(parser, several=True)
    add = parser.add_argument_group("the sweep").add_argument
    add("--out", default="study", metavar="DIR", help="the results' folder; reuse it to resume (default: study)")
    add("--protection", action="append", metavar="KIND,...", help="the schemes to compare (default: dedicated,shared)")
    add("--disjoint", choices=("link", "node"), help="what the working and backup paths may not share (default: link)")
    loads = "the offered loads, such as 5,8,12 or 10:50:5 (default: chosen to suit the network)"
    add("--load", "--loads", type=_loads, metavar="ERLANG,...", help=loads)
    add("--matrix", metavar="FILE", help=MATRIX_HELP)
    add("--target-blocking", type=_fraction, metavar="P", help="find the load at which the blocking probability is P")
    add("--precision", type=_fraction, default=0.05, help="the relative error to reach at each point (default: 5%%)")
    add("--confidence", type=_fraction, default=0.95, help="the level of the confidence intervals (default: 95%%)")
    most = "the most requests to simulate for each point (default: 1,000,000)"
    add("--max-requests", type=whole(1), default=1_000_000, metavar="N", help=most)
    add("--warmup", type=whole(0), metavar="N", help=WARMUP)
    add("--workers", type=whole(1), metavar="N", help="the number of worker processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address, such as tcp://HOST:8786")

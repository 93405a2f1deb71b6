"""Runs many schedules, and says how often each excuse was used.

make schedules                     a fresh range of seeds
make schedules ARGS="417 417"      replay one
"""

import argparse
import os
import random
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.schedules.excuses import Excuse
from tests.schedules.schedule import Schedule

ROOT = Path(__file__).parents[2]


def describe(error):
    where = traceback.extract_tb(error.__traceback__)[-1]
    return f"{os.path.relpath(where.filename, ROOT)}:{where.lineno} {error!r:.150}"


def outcome_of(seed):
    try:
        (schedule := Schedule(seed)).run()
    except Exception as error:
        return f"seed {seed}: {describe(error)}", Counter()
    return None, schedule.counts


def print_counts(counts):
    print("What was checked:")
    for name in sorted(name for name in counts if isinstance(name, str)):
        print(f"{counts[name]:>12,}  {name}")
    print("How often each excuse was used:")
    for excuse in Excuse:
        print(f"{counts[excuse]:>12,}  {excuse.value}")


def main():
    parser = argparse.ArgumentParser(prog="make schedules", usage='%(prog)s [ARGS="FIRST LAST"]')
    parser.add_argument("first", type=int, nargs="?", help="the first seed (default: a fresh range of 10,000)")
    parser.add_argument("last", type=int, nargs="?", help="the last seed, which is run too (default: the first)")
    first, last = vars(parser.parse_args()).values()
    if first is None:
        first = random.SystemRandom().randrange(10**6, 10**12)
        last = first + 9_999
    seeds = range(first, (first if last is None else last) + 1)
    if not seeds:
        parser.error("the last seed is below the first")
    print(f"seeds {seeds[0]} to {seeds[-1]}", flush=True)
    failed, tally = 0, Counter()
    if len(seeds) == 1:
        (schedule := Schedule(first)).run()  # A failure shows its whole traceback.
        tally = schedule.counts
    else:
        with ProcessPoolExecutor() as pool:
            for failure, counts in pool.map(outcome_of, seeds, chunksize=10):
                tally += counts
                if failure:
                    failed += 1
                    print(failure, flush=True)
    print_counts(tally)
    print(f"schedules: {len(seeds) - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())

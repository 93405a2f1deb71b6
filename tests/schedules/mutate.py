"""Puts in each deliberate bug in turn, and runs schedules until one of them fails.

make mutants                       all of them
make mutants ARGS="lockout"        those with this word in their names
"""

import argparse
import importlib.machinery
import importlib.util
import itertools
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.schedules.mutants import MUTANTS

SEEDS = range(3_000)
ALL = [mutant for mutants in MUTANTS.values() for mutant in mutants]


def patched_sources(mutant):
    """Return the mutant's source for each file. Raises `LookupError` if a patch no longer applies. It imports nothing."""
    sources = {}
    for module, old, new in mutant.patches:
        package, *names = module.split(".")
        path = Path(importlib.util.find_spec(package).submodule_search_locations[0], *names).with_suffix(".py")
        source = sources.get(str(path)) or (path.read_text() if path.exists() else "")
        if source.count(old) != 1:
            raise LookupError(f"its patch no longer applies: {module} has {old!r} {source.count(old)} times")
        sources[str(path)] = source.replace(old, new)
    return sources


def first_failure(mutant, seeds=SEEDS):
    """In a new process: return the first seed on which a check fails with the mutant, and what failed; or None."""
    sources, get_code = patched_sources(mutant) if mutant else {}, importlib.machinery.SourceFileLoader.get_code
    importlib.machinery.SourceFileLoader.get_code = lambda loader, name: (
        compile(sources.pop(loader.path), loader.path, "exec") if loader.path in sources else get_code(loader, name)
    )
    from tests.schedules import devices, reloads, rerouting
    from tests.schedules.__main__ import describe
    from tests.schedules.schedule import Schedule

    assert not sources, f"{list(sources)} was not mutated"
    having = {"rerouting": rerouting.SEEDS, "devices": filter(devices.is_chosen, itertools.count())}
    having["reloads"] = filter(reloads.is_chosen, itertools.count(reloads.FIRST_SEED))
    for seed in itertools.islice(having[mutant.needs], len(seeds)) if mutant and mutant.needs else seeds:
        try:
            Schedule(seed).run()
        except AssertionError as error:
            if describe(error).startswith("tests/") or not mutant:
                return seed, describe(error)
        except Exception as error:  # A crash shows only that the patch is careless, so it is no catch.
            if not mutant:
                return seed, describe(error)
    return None


def main():
    parser = argparse.ArgumentParser(prog="make mutants", usage='%(prog)s [ARGS="WORD"]')
    parser.add_argument("word", nargs="?", default="", help="only the mutants with this in their names")
    word, caught = parser.parse_args().word, {}
    if not (chosen := [mutant for mutant in ALL if word in mutant.name]):
        parser.error(f"no mutant has {word!r} in its name")
    with ProcessPoolExecutor(os.cpu_count(), multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for mutant, job in [(mutant, pool.submit(first_failure, mutant)) for mutant in chosen]:
            try:
                found = job.result()
                verdict = f"seed {found[0]}, {found[1]}" if found else f"no schedule of {len(SEEDS):,} fails"
            except LookupError as error:
                found, verdict = None, str(error)
            print(f"{'caught' if found else 'MISSED'}  {mutant.name}: {verdict}", flush=True)
            caught |= {mutant.name: found[0]} if found else {}
        if failure := pool.submit(first_failure, None, sorted(set(caught.values()))).result():
            print(f"seed {failure[0]} fails without any mutant, so its catches prove nothing: {failure[1]}")
            caught = {}
    print(f"mutants: {len(caught)} passed, {len(chosen) - len(caught)} failed")
    return int(len(caught) < len(chosen))


if __name__ == "__main__":
    sys.exit(main())

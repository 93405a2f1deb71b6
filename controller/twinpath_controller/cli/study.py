"""`twinpath study`."""

import contextlib
import dataclasses
import logging
from pathlib import Path

from twinpath.sdk.errors import InputError, unknown
from twinpath.sdk.model import Protection
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.files.matrix import read_matrix
from twinpath_controller.cli.options import topology_from
from twinpath_controller.cli.progress import Progress
from twinpath_controller.routing.options import APPLIES_TO, Routing, takes
from twinpath_controller.study import sweep, workers
from twinpath_controller.study.claims import Claim, blocking_text, judge_claims
from twinpath_controller.study.experiment import Method, Series, measure
from twinpath_controller.study.journal import Journal

log = logging.getLogger(__name__)

ALGORITHMS = ("route-first", "wavelength-scan", "exact", "rearrange")
PROTECTIONS = ("dedicated", "shared")
PAPERS_LOADS = [float(load) for load in range(1, 11)]
FEWEST_BLOCKS_AT_TARGET = 100


def run(arguments: Arguments) -> None:
    series, target, folder = _series(arguments), arguments.target_blocking, Path(arguments.out)
    method = _method(arguments)
    with contextlib.ExitStack() as stack:
        journal = stack.enter_context(contextlib.closing(Journal(folder, sweep.describe(method))))
        # Compile once here rather than in each worker. This also finds a bad plug-in or constraint early.
        for each in dict.fromkeys(each.routing for each in series):
            measure(dataclasses.replace(method, max_requests=1, warmup=0), Series(each, series[0].protection), 1.0)
        loads = arguments.load or (
            [] if target else sweep.choose_loads(method, series[0].protection) if arguments.topology else PAPERS_LOADS
        )
        jobs = sweep.plan(series, loads, target)
        _run_jobs(arguments, method, jobs, journal)
        results = sweep.collect(jobs, journal)

        from twinpath_controller.study.report import write_report  # matplotlib is slow to load.

        claims = judge_claims(results.points)
        document = write_report(folder, method, results, claims)
    if arguments.json:
        output.print_json(document)
    else:
        _print(method, results, claims, folder)


def _run_jobs(arguments: Arguments, method: Method, jobs: list[sweep.Job], journal: Journal) -> None:
    def finished() -> int:
        return sum(job.key in journal.results for job in jobs)

    if finished():
        log.info("resuming: %d of %d points are done already", finished(), len(jobs))
    if finished() == len(jobs):
        return
    count = min(arguments.workers or workers.usable_cores(), len(jobs) - finished())
    pool = workers.cluster_workers(arguments.scheduler) if arguments.scheduler else workers.local_workers(count)
    with pool as executor, Progress(arguments, "points") as progress:

        def on_finished(job: sweep.Job) -> None:
            progress.update(finished(), len(jobs), f"{job.series.routing.algorithm}, {job.series.protection}")

        progress.update(finished(), len(jobs))
        sweep.run(method, jobs, journal, executor, on_finished)


def _words(given: list[str] | None, default: tuple[str, ...]) -> list[str]:
    return list(dict.fromkeys(word.strip() for text in given or default for word in text.split(",")))


def _series(arguments: Arguments) -> list[Series]:
    algorithms, protections = _words(arguments.algorithm, ALGORITHMS), _words(arguments.protection, PROTECTIONS)
    for protection in protections:
        if protection not in list(Protection):
            raise unknown("protection", protection, Protection)
    given = {setting: value for setting in APPLIES_TO if (value := getattr(arguments, setting))}
    for setting, value in given.items():
        if not any(takes(algorithm, setting) for algorithm in algorithms):
            Routing(algorithms[0], **{setting: value})  # Raises, naming the algorithms that take the setting.
    routings = [
        Routing(
            name, arguments.load_weight, **{setting: value for setting, value in given.items() if takes(name, setting)}
        )
        for name in algorithms
    ]
    return [Series(routing, Protection(protection)) for routing in routings for protection in protections]


def _method(arguments: Arguments) -> Method:
    if arguments.scheduler and arguments.workers:
        raise InputError("--workers counts this machine's processes, so it does not go with --scheduler")
    target = arguments.target_blocking
    if target and target * arguments.max_requests < FEWEST_BLOCKS_AT_TARGET:
        raise InputError(
            f"a target of {target:g} needs --max-requests of at least {FEWEST_BLOCKS_AT_TARGET / target:.0f}"
        )
    topology = topology_from(arguments, arguments.topology or "nsfnet16")
    template = flags.demand_from(Arguments(**vars(arguments) | {"protection": None}))
    topology.check_constraints(template)
    nodes = list(topology.node_index)
    matrix = read_matrix(arguments.matrix, nodes, arguments.encoding, output.warn) if arguments.matrix else None
    stopping_rule = arguments.confidence, arguments.precision, arguments.max_requests
    return Method(topology, template, matrix, arguments.seed, *stopping_rule, arguments.warmup)


def _print(method: Method, results: sweep.Results, claims: list[Claim], folder: Path) -> None:
    for protection in dict.fromkeys(point.protection for point in results.points):
        points = {(each.algorithm, each.load): each for each in results.points if each.protection == protection}
        algorithms, loads = dict.fromkeys(key[0] for key in points), dict.fromkeys(key[1] for key in points)
        cells = {
            key: blocking_text(point) + ("~" if point.blocking and not point.precise else "")
            for key, point in points.items()
        }
        print(f"Blocking, {protection}")
        output.print_table(
            [("Erlang", *algorithms), *((f"{load:g}", *(cells[name, load] for name in algorithms)) for load in loads)]
        )
        print()
    if any(not point.precise for point in results.points):
        print(
            f"~ stopped at {method.max_requests:,} requests, short of ±{method.precision:.0%}.  "
            "< nothing was blocked: an upper bound.\n"
        )
    for each in results.capacities:
        found = "is exceeded at any load"
        if each.load:
            found = f"at {each.load:.4g} Erlang offered ({each.low:.4g} to {each.high:.4g}), {each.carried:.4g} carried"
        print(f"{each.algorithm}, {each.protection}: blocking of {each.target:g} {found}")
    for claim in claims:
        print(f"{claim.claim}: {claim.verdict.upper()}\n  {claim.evidence}")
    print(f"The tables and the plot are in {folder}")

"""`twinpath study`."""

import contextlib
import dataclasses
import logging
from pathlib import Path

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Protection
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.files.matrix import read_matrix
from twinpath_common.workload import Mix
from twinpath_controller import processes
from twinpath_controller.cli.options import topology_from
from twinpath_controller.cli.progress import Progress
from twinpath_controller.cli.series import series_from
from twinpath_controller.planning.dimensioning import check_target
from twinpath_controller.simulation.experiment import Method, measure, names_of
from twinpath_controller.study import sweep, workers
from twinpath_controller.study.claims import Claim, blocking_text, judge_claims
from twinpath_controller.study.journal import Journal

log = logging.getLogger(__name__)

PAPERS_WAVELENGTHS = 8
PAPERS_LOADS = [float(load) for load in range(1, 11)]


def run(arguments: Arguments) -> None:
    target, folder = arguments.target_blocking, Path(arguments.out)
    if arguments.scheduler and arguments.workers:
        raise InputError("--workers counts this machine's processes, so it does not go with --scheduler")
    mix = flags.mix_from(arguments)
    method = method_from(Arguments(**vars(arguments) | {"protection": None}), arguments.confidence, mix)
    counts = arguments.wavelengths or [method.topology.wavelengths]
    series = series_from(arguments, counts, method.is_mixed)
    with contextlib.ExitStack() as stack:
        journal = stack.enter_context(contextlib.closing(Journal(folder, sweep.describe(method))))
        # Compile once here rather than in each worker. This also finds a bad plug-in or constraint early.
        for each in {each.name: each for each in series}.values():
            measure(dataclasses.replace(method, max_requests=1, warmup=0), each, 1.0)
        loads = {count: _loads(arguments, method, series[0].protection, count) for count in counts}
        jobs = sweep.plan(journal, series, loads, target)
        _run_jobs(arguments, method, jobs, journal)
        results = sweep.collect(method, jobs, journal)

        from twinpath_controller.reports.study import write_report  # matplotlib is slow to load.

        claims = _judge(arguments, method, results, loads)
        document = write_report(folder, method, series, results, claims)
    if arguments.json:
        output.print_json(document)
    else:
        _print(method, results, claims, folder)


def _loads(arguments: Arguments, method: Method, protection: Protection, wavelengths: int) -> list[float]:
    if arguments.load or arguments.target_blocking:
        return list(arguments.load or ())
    is_papers = not arguments.topology and wavelengths == PAPERS_WAVELENGTHS
    return PAPERS_LOADS if is_papers else sweep.choose_loads(method, protection, wavelengths)


def _judge(arguments: Arguments, method: Method, results: sweep.Results, loads: dict[int, list[float]]) -> list[Claim]:
    """The paper's claims are about its own network, wavelengths and range of loads."""
    described, own = sweep.describe(method), loads.get(PAPERS_WAVELENGTHS) or [0.0]
    is_plain = arguments.topology in (None, "nsfnet16") and not (described["matrix"] or described["constraints"])
    is_papers = is_plain and len(loads) == 1 and (own[0], own[-1]) == (PAPERS_LOADS[0], PAPERS_LOADS[-1])
    claims = []
    for count in loads if is_papers or arguments.claims else ():
        own_claims = judge_claims([point for point in results.points if point.wavelengths == count])
        claims += [
            each._replace(claim=f"{each.claim}, with {count} wavelengths") if len(loads) > 1 else each
            for each in own_claims
        ]
    if arguments.claims and not claims:
        output.warn("the claims need loads, both of the paper's heuristics, and both dedicated and shared protection")
    return claims


def _run_jobs(arguments: Arguments, method: Method, jobs: list[sweep.Job], journal: Journal) -> None:
    def finished() -> int:
        return sum(job.key in journal.results for job in jobs)

    if finished():
        log.info("resuming: %d of %d points are done already", finished(), len(jobs))
    if finished() == len(jobs):
        return
    count = min(arguments.workers or processes.usable_cores(), len(jobs) - finished())
    pool = workers.cluster_workers(arguments.scheduler) if arguments.scheduler else processes.pool(count)
    with pool as executor, Progress(arguments, "points") as progress:

        def on_finished(job: sweep.Job) -> None:
            progress.update(finished(), len(jobs), ", ".join(names_of(method, job.series)))

        progress.update(finished(), len(jobs))
        sweep.run(method, jobs, journal, executor, on_finished)


def method_from(arguments: Arguments, confidence: float, mix: Mix | None) -> Method:
    if arguments.target_blocking:
        check_target(arguments.target_blocking, arguments.max_requests)
    topology, template = topology_from(arguments, arguments.topology or "nsfnet16"), flags.demand_from(arguments)
    topology.check_constraints(template)
    nodes = list(topology.node_index)
    matrix = read_matrix(arguments.matrix, nodes, arguments.encoding, output.warn) if arguments.matrix else None
    stopping_rule = confidence, arguments.precision, arguments.max_requests
    return Method(topology, template, matrix, arguments.seed, *stopping_rule, arguments.warmup, mix)


def _print(method: Method, results: sweep.Results, claims: list[Claim], folder: Path) -> None:
    shown = sweep.with_classes(results.points)
    for protection, count in dict.fromkeys((point.protection, point.wavelengths) for point in shown):
        own = [each for each in shown if (each.protection, each.wavelengths) == (protection, count)]
        points, floors = {(each.algorithm, each.load): each for each in own}, {each.load: each.floor for each in own}
        algorithms, loads = dict.fromkeys(key[0] for key in points), dict.fromkeys(key[1] for key in points)
        cells = {
            key: blocking_text(point) + ("~" if point.blocking and not point.precise else "")
            for key, point in points.items()
        }
        print(f"Blocking, {protection}, {count} wavelengths")
        rows = [("Erlang", *algorithms, "floor")]
        rows += [(f"{at:g}", *(cells[name, at] for name in algorithms), f"{floors[at] or 0:.2g}") for at in loads]
        output.print_table([row[:-1] for row in rows] if None in floors.values() else rows)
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
            found += f"; the floor allows {each.floor_load:.4g}" if each.floor_load else ""
        print(
            f"{each.algorithm}, {each.protection}, {each.wavelengths} wavelengths: blocking of {each.target:g} {found}"
        )
    for claim in claims:
        print(f"{claim.claim}: {claim.verdict.upper()}\n  {claim.evidence}")
    print(f"The tables and the plot are in {folder}")

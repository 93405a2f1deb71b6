"""A study: algorithms × protections × wavelength counts × loads."""

import dataclasses
import functools
import hashlib
import json
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from typing import Any, NamedTuple

from twinpath.sdk.errors import InputError, TwinpathError
from twinpath.sdk.model import Protection
from twinpath_common import plug_ins
from twinpath_common.topology.formats import native
from twinpath_common.topology.model import with_wavelengths
from twinpath_common.workload import mix_text
from twinpath_controller.planning.floor import Floor
from twinpath_controller.routing.options import Routing, is_plug_in
from twinpath_controller.simulation.experiment import Capacity, Method, Point, Series, find_capacity, measure, names_of
from twinpath_controller.study.journal import Journal

_plug_in_lock = threading.Lock()
"""A Dask worker runs jobs in threads, which would share a plug-in's modules."""


class Job(NamedTuple):
    key: str
    function: Callable[[Method, Series, float], Point | Capacity]
    series: Series
    value: float


class Results(NamedTuple):
    points: list[Point]
    capacities: list[Capacity]


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def describe(method: Method) -> dict[str, Any]:
    """Return the settings that must be the same for two runs to belong to one study."""
    fields = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    constraints = {
        name: value for name, value in fields.pop("template")._asdict().items() if value or name == "min_gsnr_db"
    }
    network = native.write(method.topology)["links"]
    if method.template.min_gsnr_db is not None:
        network = [network, method.topology.baud_gbd, method.topology.terminal_osnr_db]
    if mix := fields.pop("mix"):
        fields["mix"] = mix_text(mix)
    return fields | {
        "topology": f"{method.topology.name} {_digest(network)}",
        "wavelengths": method.topology.wavelengths,
        "matrix": method.matrix and _digest([column for column in method.matrix if column]),
        "constraints": constraints,
    }


def plan(
    journal: Journal, series: Sequence[Series], loads: Mapping[int, Sequence[float]], target: float | None
) -> list[Job]:
    """Return the jobs of a study, and have the journal forget the results of a plug-in that has been edited since.

    `loads` gives the loads to offer for each number of wavelengths.
    """
    digest = functools.cache(plug_ins.option_digest)

    def job(function: Callable[[Method, Series, float], Point | Capacity], each: Series, value: float) -> Job:
        options = dict(sorted((each.routing.options or {}).items()))
        files = "".join(digest(option) for option in options.values() if isinstance(option, str))
        # What a key has gained is left out while it has its default, so that older journals keep their keys.
        settings = dataclasses.asdict(each.routing) | {"options": options}
        settings = {name: setting for name, setting in settings.items() if setting or name not in ("paths", "options")}
        count = [] if each.wavelengths == journal.wavelengths else [each.wavelengths]
        key = json.dumps([function.__name__, settings, files, each.protection, value, *count])
        return Job(key, function, each, value)

    searches = [job(find_capacity, each, target) for each in series] if target else []
    jobs = searches + [job(measure, each, load) for each in series for load in loads[each.wavelengths]]
    present = functools.cache(plug_ins.present_digests)
    for key, _, each, _ in jobs:
        if key in journal.results and is_plug_in(algorithm := each.routing.algorithm):
            code = journal.code[key]
            if not (code and code.items() <= present(algorithm, tuple(code)).items()):
                del journal.results[key]
    return jobs


def _work(method: Method, job: Job) -> tuple[Point | Capacity, plug_ins.Code]:
    """Run a job in a worker. Return its result, and the code of its plug-in."""
    if not is_plug_in(algorithm := job.series.routing.algorithm):
        return job.function(method, job.series, job.value), set()
    with _plug_in_lock, plug_ins.afresh() as code:
        plug_ins.forget_imported(algorithm)
        return job.function(method, job.series, job.value), code


def _check_code(algorithm: str, code: plug_ins.Code) -> None:
    present = plug_ins.present_digests(algorithm, [module for module, _ in code]) if code else {}
    for module, digest in sorted(code):
        if present.get(module, digest) != digest:
            what = algorithm if module == plug_ins.FILE_MODULE else f"the module {module}, which {algorithm} needs"
            why = "it was edited during the study, or the worker has a different copy"
            raise TwinpathError(f"a worker ran another version of {what}: {why}")


def run(
    method: Method, jobs: Sequence[Job], journal: Journal, workers: Executor, on_done: Callable[[Job], None]
) -> None:
    """Run the jobs whose results are not yet in the journal, and record them."""
    running = {workers.submit(_work, method, job): job for job in jobs if job.key not in journal.results}
    for future in as_completed(running):
        job = running[future]
        try:
            result, code = future.result()
        except BrokenExecutor:
            raise TwinpathError("a worker process died; run the same command again to go on from here") from None
        except TwinpathError:
            raise
        except Exception as error:
            raise TwinpathError(f"a worker failed with {error!r}; does it have the same Twinpath installed?") from None
        _check_code(job.series.routing.algorithm, code)
        journal.record(job.key, result, dict(code))
        on_done(job)


def collect(method: Method, jobs: Sequence[Job], journal: Journal) -> Results:
    """Read the results from the journal, and put the floor beside each."""

    @functools.cache
    def floor(protection: Protection, wavelengths: int) -> tuple[Callable[[float], float], Callable[[float], float]]:
        found = Floor(
            with_wavelengths(method.topology, wavelengths), method.cheapest_protection(protection), method.matrix
        )
        return functools.cache(found.blocking), functools.cache(found.load_at)

    def read_point(values: Sequence[Any], series: Series) -> Point:
        point = Point(*names_of(method, series), *values[2:])
        return point._replace(wavelengths=series.wavelengths, floor=floor(*series[1:3])[0](point.load))

    results = Results([], [])
    for job in jobs:
        values, series = journal.results[job.key], job.series
        if job.function is measure:
            results.points.append(read_point(values, series))
        else:
            points = sorted((read_point(each, series) for each in Capacity(*values).points), key=lambda each: each.load)
            most = load if (load := floor(*series[1:3])[1](job.value)) < math.inf else None
            capacity = Capacity(*names_of(method, series), *values[2:])
            results.capacities.append(capacity._replace(points=points, wavelengths=series.wavelengths, floor_load=most))
    return results


def choose_loads(method: Method, protection: Protection, wavelengths: int) -> list[float]:
    """Return about ten round loads, up to where a quick algorithm blocks a tenth of the requests."""
    rough = dataclasses.replace(method, precision=0.3, max_requests=min(method.max_requests, 50_000))
    top = find_capacity(rough, Series(Routing("two-step"), protection, wavelengths), 0.1).load
    if top is None:
        raise InputError(
            "over a tenth of the requests are blocked at any load (has the network bridges?), so give --load"
        )
    power = 10 ** math.floor(math.log10(top / 10))
    step = power * min((1, 2, 5, 10), key=lambda digit: abs(math.log(digit * power * 10 / top)))
    return [float(f"{step * number:.6g}") for number in range(1, math.ceil(top / step) + 1)]


def with_classes(points: Sequence[Point]) -> list[Point]:
    """Return the points and, for mixed traffic, a point for each class, whose protection is such as `mixed: shared`."""
    classes = []
    for point in points:
        for name, each in (point.by_protection or {}).items():
            (low, high), counts = each["ci95"], {"offered": each["offered"], "blocked": each["blocked"]}
            figures = {"blocking": each["blocking"] or None, "low": low, "high": high, "floor": None}
            classes.append(point._replace(protection=f"mixed: {name}", **counts, **figures))
    return [*points, *classes]

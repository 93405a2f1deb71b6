"""Plug-ins as classes and objects: their options, and what they are told."""

import importlib.util
import json
import sys

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from tests.support.cases import cases
from tests.support.networks import ring
from tests.support.processes import ANY_PORTS, ROOT, run, run_json
from twinpath import Demand, InputError, TwinpathError
from twinpath_controller import Planner, Routing, load_topology, simulate, virtual_lab

UNPROTECTED = Demand("", "", "none")
RECORDER = """
import json
from beside import first_fit

class Recorder:
    def __init__(self, file, k=1):
        self.file, self.k, self.ended = file, k, []

    def route(self, view, demand):
        with open(self.file, "a") as file:
            print(json.dumps([self.k, view.time, [each.id for each in view.connections], self.ended]), file=file)
        return first_fit(view, self.k)

    def released(self, view, connection):
        self.ended.append(connection.id)
        with open(f"{self.file}.released", "a") as file:
            print(json.dumps([connection.id, view.time, [each.id for each in view.connections]]), file=file)
        assert connection.id != "a", "an error here must not fail the next request"
"""
BESIDE = """
def first_fit(view, k):
    return next(((view.lightpath(r, min(view.free_on(r))), None) for r in view.routes(k) if view.free_on(r)), None)
"""


class Counting:
    def __init__(self, k=5):
        self.k, self.held, self.times = k, 0, []

    def route(self, view, demand):
        assert len(view.connections) == self.held
        self.times.append(view.time)
        for links in view.routes(self.k):
            if free := view.free_on(links):
                self.held += 1
                return view.lightpath(links, min(free)), None
        return None

    def released(self, view, connection):
        assert connection.working.wavelength in view.free_on(connection.working.links)
        assert connection.id not in [each.id for each in view.connections]
        self.held -= 1


def example(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / "examples" / f"{name}.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.fixture
def recorder(tmp_path):
    (tmp_path / "recorder.py").write_text(RECORDER)
    (tmp_path / "beside.py").write_text(BESIDE)
    return f"{tmp_path / 'recorder.py'}:Recorder", tmp_path / "calls"


def test_an_instance_a_class_and_a_file_decide_as_ksp_ff_does():
    def events(routing):
        simulate(
            load_topology("nsfnet16"), 50, 600, routing=routing, template=UNPROTECTED, on_event=(seen := []).append
        )
        return [(each["event"], each["time"], each.get("working")) for each in seen]

    expected, own = events(Routing("ksp-ff")), Counting()
    assert events(Routing(own)) == expected == events(Routing(f"{ROOT}/examples/first_fit.py:FirstFit"))
    assert own.times == [time for kind, time, _ in expected if kind != "release"]
    assert events(Routing(Counting, options={"k": 2})) == events(Routing("ksp-ff", paths=2)) != expected


def test_a_planner_tells_of_its_connections_and_of_a_release():
    planner = Planner(ring(2), Routing(own := Counting()))
    first, _ = (planner.connect(Demand("A", "B", "none")).connection for _ in range(2))
    planner.release(first.id)
    assert planner.connect(Demand("A", "B", "none")).connection.working == first.working and own.held == 2


@pytest.mark.parametrize("kind", ["virtual", "real"])
def test_a_controller_tells_of_its_connections_the_time_and_a_release(recorder, tmp_path, kind):
    name, calls = recorder
    steps = [
        "connect A B --id a",
        "connect A C --id b",
        "release a",
        "connect B C --id c",
        "release c",
        "release b",
        "list",
    ]
    script = "".join(f"{n / 4} {step}{' --protection none' * ('--id' in step)}\n" for n, step in enumerate(steps))
    if kind == "virtual":
        virtual_lab(ring(2), scenario=script, routing=Routing(name, options={"file": str(calls), "k": 2}))
    else:
        (tmp_path / "script").write_text(script)
        flags = f"--algorithm={name}", f"--option=file={calls}", "--option=k=2", f"--scenario={tmp_path / 'script'}"
        run_json("lab", ROOT / "examples/scenarios/ring.csv", "--nodes-per-process=4", *ANY_PORTS, *flags)
    options, times, present, ended = zip(*map(json.loads, calls.read_text().splitlines()), strict=True)
    assert (options, present, ended) == ((2, 2, 2), ([], ["a"], ["b"]), ([], [], ["a"]))
    told = list(map(json.loads, calls.with_suffix(".released").read_text().splitlines()))
    assert [(name, left) for name, _, left in told] == [("a", ["b"]), ("c", ["b"]), ("b", [])]
    assert times[0] < times[1] < told[0][1] < times[2] < told[1][1]


def test_the_folder_of_a_plug_in_is_importable_for_it_alone(recorder, tmp_path):
    name, calls = recorder
    assert Planner(ring(), Routing(name, options={"file": str(calls)})).route(Demand("A", "B", "none")).working
    (tmp_path / "other_file.py").touch()
    assert str(tmp_path) not in sys.path and not importlib.util.find_spec("other_file")


@pytest.mark.parametrize(
    ("options", "cause"), [({"file": "f", "kk": 1}, "has no option 'kk'"), ({}, "missing 1 required .* 'file'")]
)
def test_a_wrong_option_is_named(recorder, options, cause):
    with pytest.raises(InputError, match=cause):
        Planner(ring(), Routing(recorder[0], options=options))


def test_an_error_in_released_is_the_plug_ins():
    class Broken(Counting):
        def released(self, view, connection):
            raise KeyError("gone")

    with pytest.raises(TwinpathError, match=r"Broken raised KeyError at test_plug_in_classes\.py"):
        simulate(ring(), 1, 20, routing=Routing(Broken), template=UNPROTECTED)


def test_a_block_that_another_algorithm_would_avoid_says_so():
    def refuse(view, demand):
        return None

    route = Planner(ring(), Routing(refuse)).route(Demand("A", "B"))
    assert "refuse blocked it, though another algorithm could have routed it" in route.description


def test_the_gymnasium_example_passes_the_checker_and_its_first_fit_blocks_as_ksp_ff_does():
    module = example("gymnasium_env")
    check_env(env := module.ProtectedRouting(load=20, requests=cases(1500, quick=400)), skip_render_check=True)
    built_in = simulate(env.topology, 20, env.requests, routing=Routing("ksp-ff", paths=env.k), warmup=0, seed=4)
    assert module.first_fit_blocking(env, seed=4) == built_in.blocking > 0.02


def test_a_route_may_be_an_array_and_a_wavelength_a_numpy_integer():
    def route(view, demand):
        links = np.array(view.routes(1)[0])
        return [view.lightpath(links, np.int64(max(view.free_on(links)))), None]

    working = Planner(ring(2), Routing(route)).route(Demand("A", "B", "none")).working
    assert json.dumps(working[:3]) == '[["A", "B"], ["AB"], 1]'


def test_an_option_arrives_as_a_number_a_boolean_or_text(tmp_path):
    (tmp_path / "own.py").write_text("def route(view, demand, **given):\n    raise ValueError(given)")
    options = (f"--option={each}" for each in ("a=3", "b=0.5", "c=False", "d=x"))
    error = run("simulate", "nsfnet16", f"--algorithm={tmp_path}/own.py:route", *options, status=1).stderr
    assert "{'a': 3, 'b': 0.5, 'c': False, 'd': 'x'}" in error

import math
import textwrap

import pytest

from tests.support.cases import cases
from tests.support.loaded import loaded_decisions
from tests.support.networks import ring
from tests.support.processes import ROOT
from twinpath import Demand, InputError, TwinpathError
from twinpath_controller import Planner, Routing

EXAMPLE = ROOT / "examples" / "most_used.py"


@pytest.fixture
def plug_in(tmp_path):
    def plug_in(body):
        (tmp_path / "mine.py").write_text(f"def route(view, demand):\n{textwrap.indent(body, '    ')}\n")
        return Planner(ring(2), Routing(f"{tmp_path / 'mine.py'}:route"))

    return plug_in


def test_the_example_is_short_and_obeys_every_constraint():
    assert len(EXAMPLE.read_text().splitlines()) < 30
    routes = [
        (reference, demand, route)
        for reference, demand, route in loaded_decisions(Routing(f"{EXAMPLE}:route"), cases(40))
    ]
    assert all(
        route.reason or reference.cost(demand, route.working, route.backup) < math.inf
        for reference, demand, route in routes
    )
    assert sum(bool(route.backup) for _, _, route in routes) > cases(80)


def test_a_module_in_the_working_folder_can_be_named(twinpath, monkeypatch):
    monkeypatch.chdir(ROOT)
    (result,) = twinpath(
        "simulate",
        "nsfnet16",
        "--requests=200",
        "--warmup=0",
        "--load=30",
        "--algorithm=examples.most_used:route",
        "--json",
    )
    assert 0 < result["blocked"] < 100


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("return view.lightpath(['AB'], 0), view.lightpath(['AB'], 1)", "share a risk"),
        ("return view.lightpath(['AB'], 0), None", "needs a backup"),
        ("return view.lightpath(['AB'], 2), view.lightpath(['DA', 'CD', 'BC'], 0)", "not installed"),
        ("return view.lightpath(['AB'], 0), view.lightpath(['DA', 'CD'], 0)", "not a loop-free walk"),
        ("return view.lightpath(['AB'] * 99, 0), None", "not a loop-free walk"),
        ("return (['A', 'B'], ['nope'], 0), None", "unknown link 'nope'"),
        ("return (['A', 'C'], ['AB'], 0), None", "do not pass the nodes"),
        ("return 'a route'", r"is not \(working, backup\)"),
        ("1 / 0", "ZeroDivisionError at mine.py, line 2"),
        ("view.graph.add_edge('A', 'C')", "Frozen graph"),
    ],
)
def test_an_invalid_answer_is_refused_and_changes_nothing(plug_in, body, cause):
    planner = plug_in(body)
    for call in (planner.route, planner.connect):
        with pytest.raises(TwinpathError, match=cause):
            call(Demand("A", "B"))
    assert planner._router.map.channels_in_use == 0


def test_writing_to_the_view_does_not_free_a_channel(plug_in):
    planner = plug_in("view.graph['A']['B']['AB']['free'] = {0}\nreturn view.lightpath(['AB'], 0), None")
    planner.connect(Demand("A", "B", "none"))
    with pytest.raises(TwinpathError, match="a channel is taken"):
        planner.connect(Demand("A", "B", "none"))


def test_a_block_gets_the_real_reason_where_there_is_one(plug_in):
    planner = plug_in("return None")
    assert planner.route(Demand("A", "B")).reason == "search_failed"
    assert planner.route(Demand("A", "B", avoid_nodes=("C",))).reason == "no_route_around_avoided"


def test_a_block_for_want_of_wavelengths_is_not_called_a_failed_search():
    planner = Planner(ring(1), Routing(f"{EXAMPLE}:route"))
    assert planner.connect(Demand("A", "B", "dedicated")).connection
    assert planner.route(Demand("A", "B"))[2:4] == ("no_continuous_wavelength", True)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("no_such_module:f", "No module named"), ("math:nothing", "has no function"), ("gone.py:f", "No such file")],
)
def test_a_plug_in_that_cannot_be_loaded_is_named(name, cause):
    with pytest.raises(InputError, match=cause):
        Planner(ring(), Routing(name))

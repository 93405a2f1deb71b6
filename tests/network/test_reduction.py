import random

import pytest
from pysat.solvers import Minisat22

from tests.support.cases import cases
from twinpath import Demand, InputError
from twinpath_controller import Planner, Routing
from twinpath_controller.network.reduction import Formula, decode_assignment, parse_dimacs, reduce_formula
from twinpath_controller.routing.options import with_generous_budget


def random_formula(rng, variables, clauses):
    def clause():
        return tuple(rng.choice([-1, 1]) * each for each in rng.sample(range(1, variables + 1), 3))

    return Formula(variables, tuple(clause() for _ in range(clauses)))


@pytest.mark.parametrize(
    ("algorithm", "compact", "variables", "formulas"),
    [
        ("exact", False, 5, cases(30, quick=4)),
        ("exact", True, 12, cases(20, quick=4)),
        ("rearrange", True, 8, cases(10, quick=4)),
        ("ilp", True, 6, cases(10, quick=3)),
    ],
)
def test_there_is_a_pair_exactly_when_a_sat_solver_finds_a_solution(algorithm, compact, variables, formulas):
    rng, verdicts = random.Random(variables), set()
    for _ in range(formulas):
        formula = random_formula(rng, variables, round(5.3 * variables))
        planner = Planner(reduce_formula(formula, compact=compact), with_generous_budget(Routing(algorithm)))
        route = planner.route(Demand("s", "d", "dedicated"))
        with Minisat22(bootstrap_with=formula.clauses) as solver:
            satisfiable = solver.solve()
        verdicts.add(satisfiable)
        assert route.proven and (route.reason is None) == satisfiable
        if satisfiable:
            true = set(decode_assignment(variables, route.working, route.backup))
            assert len(true) == variables and all(true.intersection(clause) for clause in formula.clauses)
    assert verdicts == {True, False}


def test_these_networks_defeat_the_heuristics_and_they_do_not_claim_a_proof():
    topology = reduce_formula(random_formula(random.Random(1), 10, 35))
    routes = {
        name: Planner(topology, with_generous_budget(Routing(name))).route(Demand("s", "d"))
        for name in ("exact", "wavelength-scan", "route-first")
    }
    assert routes.pop("exact").backup
    assert all(route.reason and not route.proven for route in routes.values())


def test_the_papers_example_from_a_file_to_an_assignment(twinpath, tmp_path):
    (tmp_path / "fig2.cnf").write_text("c Fig. 2\np cnf 3 2\n1 -2 3 0\n-1 2\n3 0\n%\n0\n")
    (tmp_path / "fig2.json").write_text(twinpath("topology", "from-cnf", tmp_path / "fig2.cnf"))
    (shown,) = twinpath("topology", "show", tmp_path / "fig2.json", "--json")
    assert (shown["nodes"], shown["links"]) == (2 + 4 + 24 + 4, 2 + 6 * 5 + 3 + 12)
    (route,) = twinpath("route", tmp_path / "fig2.json", "s", "d", "--json")
    assert {1, -2, 3} & set(route["assignment"]) and {-1, 2, 3} & set(route["assignment"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 3 0", "line 1: a DIMACS file starts"),
        ("c only a comment", "no line p cnf"),
        ("p cnf 2 1\n1 3 0", "line 2: '3' is not a literal"),
        ("p cnf 2 2\n1 2 0", "declares 2 clauses, and it has 1"),
        ("p cnf 20 91\n" + "1 2 3 0\n" * 91, "limit is 5,000; --compact"),
    ],
    ids=range(5),
)
def test_a_bad_formula_is_refused_with_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        reduce_formula(parse_dimacs(text))

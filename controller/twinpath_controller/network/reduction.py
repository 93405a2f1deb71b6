"""The paper's reduction from 3SAT (section II.A): a network that has a pair exactly when a formula is satisfiable.

On wavelength 0, a path from s to d passes each variable by one of two parallel routes, or rails: that of its literal
that is false. On wavelength 1, a path passes each clause by using one link from the rail of a literal in it. The
two are disjoint only if each clause has a true literal.
"""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from twinpath.sdk.errors import InputError
from twinpath.sdk.limits import MAX_NODES
from twinpath.sdk.model import Lightpath
from twinpath_common.topology.model import Link, Node, Topology

SOURCE, DESTINATION = "s", "d"
_RAIL = re.compile(r"(~?)x(\d+)\.\d+")


class Formula(NamedTuple):
    variables: int
    clauses: tuple[tuple[int, ...], ...]


def parse_dimacs(text: str) -> Formula:
    """Clauses may have any number of literals, and may span lines. SATLIB's closing % is understood."""
    header, clauses, clause = None, [], list[int]()
    for number, line in enumerate(text.split("\n"), 1):
        words = line.lower().split()
        if not words or words[0].startswith("c"):
            continue
        if words[0] == "%":
            break
        if header is None:
            if (
                len(words) != 4
                or words[:2] != ["p", "cnf"]
                or not all(re.fullmatch(r"[0-9]{1,9}", w) for w in words[2:])
            ):
                raise InputError(f"line {number}: a DIMACS file starts with p cnf VARIABLES CLAUSES")
            header = int(words[2]), int(words[3])
            continue
        for word in words:
            if not re.fullmatch(r"[-+]?[0-9]{1,9}", word) or abs(int(word)) > header[0]:
                raise InputError(f"line {number}: {word[:20]!r} is not a literal of variables 1 to {header[0]}")
            if int(word):
                clause.append(int(word))
            else:
                clauses.append(tuple(dict.fromkeys(clause)))
                clause = []
    clauses += [tuple(dict.fromkeys(clause))] if clause else []
    if header is None:
        raise InputError("it has no line p cnf VARIABLES CLAUSES")
    if len(clauses) != header[1] or not clauses:
        raise InputError(f"its header declares {header[1]} clauses, and it has {len(clauses)}; at least one is needed")
    return Formula(header[0], tuple(clauses))


def reduce_formula(formula: Formula, name: str = "3sat", compact: bool = False) -> Topology:
    """Return the network, whose demand is from `s` to `d`. `compact` omits rail links that no clause uses."""
    variables, clauses = formula
    on_rails = 2 * sum(map(len, clauses)) if compact else 4 * variables * len(clauses)
    if (size := 3 + variables + 2 * len(clauses) + on_rails) > MAX_NODES:
        hint = "" if compact else "; --compact gives an equivalent network that is far smaller"
        raise InputError(f"its network would have {size:,} nodes, and the limit is {MAX_NODES:,}{hint}")
    links = tuple(
        Link(f"{a}-{b}{suffix}", a, b, wavelengths=wavelengths)
        for a, b, wavelengths, suffix in itertools.chain(_rails(formula, compact), _clause_links(formula))
    )
    nodes = dict.fromkeys([SOURCE, DESTINATION, *(end for link in links for end in (link.a, link.b))])
    return Topology(name, tuple(map(Node, nodes)), links, wavelengths=2)


def _rail_ends(literal: int, clause: int) -> tuple[str, str]:
    bar = "~" if literal < 0 else ""
    return f"{bar}x{abs(literal)}.{clause}", f"{bar}y{abs(literal)}.{clause}"


def _rails(formula: Formula, compact: bool) -> Iterator[tuple[str, str, tuple[int, ...], str]]:
    yield SOURCE, "z0", (0,), ""
    for variable in range(1, formula.variables + 1):
        for literal in (variable, -variable):
            node = start = f"z{variable - 1}"
            for number, clause in enumerate(formula.clauses, 1):
                if literal in clause or not compact:
                    x, y = _rail_ends(literal, number)
                    yield node, x, (0,), ""
                    yield x, y, (0, 1), ""
                    node = y
            yield node, f"z{variable}", (0,), "#2" if node == start and literal < 0 else ""
    yield f"z{formula.variables}", DESTINATION, (0,), ""


def _clause_links(formula: Formula) -> Iterator[tuple[str, str, tuple[int, ...], str]]:
    node = SOURCE
    for number, clause in enumerate(formula.clauses, 1):
        yield node, f"u{number}", (1,), ""
        node = f"w{number}"
        for literal in clause:
            x, y = _rail_ends(literal, number)
            yield f"u{number}", x, (1,), ""
            yield y, node, (1,), ""
    yield node, DESTINATION, (1,), ""


def count_variables(topology: Topology) -> int | None:
    """Return the number of variables if `reduce_formula` built the topology, or else None."""
    if topology.wavelengths != 2 or not {f"{SOURCE}-z0", f"{SOURCE}-u1"} <= topology.link_index.keys():
        return None
    return next(count for count in itertools.count() if f"z{count + 1}" not in topology.node_index)


def decode_assignment(variables: int, working: Lightpath, backup: Lightpath) -> list[int]:
    """Return the literals that a disjoint pair makes true, as in DIMACS. A variable that no clause needs is false."""
    clause_path = working if working.wavelength == 1 else backup
    true = {int(rail[2]) for node in clause_path.nodes if (rail := _RAIL.fullmatch(node)) and not rail[1]}
    return [variable if variable in true else -variable for variable in range(1, variables + 1)]

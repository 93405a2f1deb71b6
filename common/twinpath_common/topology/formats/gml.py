"""GML, as the Topology Zoo writes it: with repeated labels, undeclared parallel links and text in any script."""

import html
import re
from typing import Any, NamedTuple

from twinpath.sdk.errors import InputError
from twinpath_common.topology.formats.attributes import label_of, plain_keys, position_of
from twinpath_common.topology.formats.draft import Draft
from twinpath_common.topology.formats.edges import link_of
from twinpath_common.topology.formats.json_values import at
from twinpath_common.topology.formats.risks import is_risk

# A string ends at a quote that is followed by something that can follow a value, so a stray quote stays in it.
_TOKEN = re.compile(
    r'#[^\n]*|"(.*?)"(?=[ \t]*(?:$|[\]#]|\w+\s*["\[]|\w+\s+[-+.\d]))|([\[\]"]|[^\s\[\]"]+)', re.DOTALL | re.MULTILINE
)


class Block(NamedTuple):
    line: int
    values: dict[str, Any]
    blocks: list[tuple[str, "Block"]]


def recognises(text: str) -> bool:
    return re.search(r"^[^\S\n]*graph\s*\[", text, re.MULTILINE | re.IGNORECASE) is not None


def read(text: str) -> Draft:
    graph = next((block for key, block in _parse(text).blocks if key == "graph"), None)
    if graph is None:
        raise InputError("it has no graph [ ... ]")
    draft = Draft(label_of(graph.values.get("label") or graph.values.get("name")))
    draft.lengths_from_positions = True
    directed = graph.values.get("directed") == "1" if graph.values.keys() & {"directed", "multigraph"} else None
    for kind in ("node", "edge"):
        for block in (block for key, block in graph.blocks if key == kind):
            values = plain_keys(block.values)
            with at(f"line {block.line}"):
                if kind == "node":
                    draft.add_node(_need(values, "id"), label_of(values.get("label")), *position_of(values))
                else:
                    attributes = dict(block.values)
                    for key, inner in block.blocks:
                        if is_risk(key):
                            attributes.setdefault(key, []).extend(inner.values.values())
                        elif key != "graphics":
                            attributes.setdefault(key, inner.values)
                    draft.add_link(
                        link_of(draft, _need(values, "source"), _need(values, "target"), attributes), directed
                    )
    return draft


def _need(values: dict[str, Any], key: str) -> str:
    if key not in values:
        raise InputError(f"the {key} is missing")
    return str(values[key])


def _parse(text: str) -> Block:
    stack, key, line, position = [Block(1, {}, [])], None, 1, 0
    for token in _TOKEN.finditer(text):
        line, position = line + text.count("\n", position, token.start()), token.start()
        quoted, bare = token.groups()
        if quoted is None and bare is None:
            continue
        if key is None and bare == "]" and len(stack) > 1:
            stack.pop()
        elif key is None and bare and bare not in '[]"':
            key = bare.lower()
        elif key is None or bare in ("]", '"'):
            raise InputError(f"line {line}: it is not valid GML at {token[0][:30]!r}")
        elif bare == "[":
            stack[-1].blocks.append((key, Block(line, {}, [])))
            stack.append(stack[-1].blocks[-1][1])
            key = None
        else:
            in_a_list = len(stack) > 1 and is_risk(stack[-2].blocks[-1][0])
            _set(stack[-1].values, "risks" if in_a_list else key, bare or html.unescape(quoted))
            key = None
    if len(stack) > 1:
        raise InputError(f"line {stack[-1].line}: a [ is never closed; is the file cut short?")
    return stack[0]


def _set(values: dict[str, Any], key: str, value: str) -> None:
    """A list is written as a repeated key. networkx marks a list of one with a dummy item."""
    if not (key == "wavelengths" or is_risk(key)):
        values.setdefault(key, value)
    elif value not in ("_networkx_list_start", "[]", "()"):
        values.setdefault(key, []).append(value)

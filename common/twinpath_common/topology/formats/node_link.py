"""networkx's node-link JSON and its relatives, such as Flex Net Sim's; and networkx graphs themselves."""

import dataclasses
from typing import Any

from twinpath.sdk.errors import InputError
from twinpath_common.files.table import plain
from twinpath_common.topology.formats.attributes import label_of, plain_keys, position_of
from twinpath_common.topology.formats.draft import Draft
from twinpath_common.topology.formats.edges import link_of
from twinpath_common.topology.formats.json_values import as_list, as_object, at
from twinpath_common.topology.formats.risks import might_be_risk

ENDS = ("source", "target"), ("src", "dst"), ("from", "to"), ("source", "destination")


def recognises(document: dict[str, Any]) -> bool:
    links = document.get("links")
    has_source = isinstance(links, list) and any(
        isinstance(link, dict) and _ends(plain_keys(link)) for link in links[:1]
    )
    return has_source or "edges" in document


def _ends(values: dict[str, Any]) -> tuple[str, str] | None:
    return next((ends for ends in ENDS if ends[0] in values and ends[1] in values), None)


def read(document: dict[str, Any]) -> Draft:
    graph = document.get("graph")
    draft = Draft(label_of(graph.get("name") if isinstance(graph, dict) else document.get("name")))
    draft.unread.update(
        (str(key), None) for key in (*document, *(graph if isinstance(graph, dict) else ())) if might_be_risk(str(key))
    )
    draft.lengths_from_positions = True
    for index, entry in enumerate(as_list(document.get("nodes", []), "nodes")):
        with at(f"nodes[{index}]"):
            values = plain_keys(as_object(entry, "it"))
            key = values.get("id", index)
            # A numeric id is only an index, so the node's name is preferred to it. A text id is kept.
            label = (values.get("label") or values.get("name")) if label_of(key).isdigit() else None
            draft.add_node(_key(key), label_of(label), *position_of(values))
    field = "edges" if "edges" in document else "links"
    links = []
    for index, entry in enumerate(as_list(document[field], field)):
        with at(f"{field}[{index}]"):
            values = plain_keys(as_object(entry, "it"))
            a, b = (_key(values.get(end)) for end in _ends(values) or ENDS[0])
            for end in (a, b):
                if "nodes" not in document and not draft.has_node(end):
                    draft.add_node(end)
            name = values.get("id", values.get("key"))
            attributes = {key: value for key, value in entry.items() if plain(str(key)) not in (_ends(values) or ())}
            links.append(link_of(draft, a, b, attributes, name if isinstance(name, str) else ""))
    named = len({link.id for link in links} - {""}) == len(links)
    for index, link in enumerate(links):
        with at(f"{field}[{index}]"):
            draft.add_link(
                link if named else dataclasses.replace(link, id=""),
                bool(document["directed"]) if "directed" in document else None,
            )
    return draft


def _key(value: Any) -> str:
    if value is None:
        raise InputError("a node's id, or an end of a link, is missing")
    return str(tuple(value) if isinstance(value, list) else value)


def read_graph(graph: Any) -> Draft:
    edges = (
        graph.edges(keys=True, data=True)
        if graph.is_multigraph()
        else ((a, b, None, data) for a, b, data in graph.edges(data=True))
    )
    return read(
        {
            "directed": graph.is_directed(),
            "graph": dict(graph.graph),
            "nodes": [{**data, "id": node} for node, data in graph.nodes(data=True)],
            "edges": [{"key": key, **data, "source": a, "target": b} for a, b, key, data in edges],
        }
    )

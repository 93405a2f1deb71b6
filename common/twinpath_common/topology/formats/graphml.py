"""GraphML."""

from typing import Any

from twinpath.sdk.errors import InputError
from twinpath_common.files.xml_tree import Element
from twinpath_common.topology.formats.attributes import label_of, plain_keys, position_of
from twinpath_common.topology.formats.draft import Draft
from twinpath_common.topology.formats.edges import link_of
from twinpath_common.topology.formats.json_values import at

DIRECTED = {"true": True, "directed": True, "false": False, "undirected": False}


def recognises(root: Element) -> bool:
    return root.tag == "graphml"


def read(root: Element) -> Draft:
    graph = next(root.all("graph"), None)
    if graph is None:
        raise InputError("it has no <graph>")
    keys = {key.need("id"): key for key in root.all("key")}

    def data(element: Element) -> dict[str, Any]:
        given = {
            key: default
            for key, each in keys.items()
            if each.attributes.get("for") in (element.tag, "all") and (default := each.text_of("default"))
        }
        given |= {each.need("key"): each.text.strip() for each in element.children if each.tag == "data"}
        return {
            keys[key].attributes.get("attr.name", key) if key in keys else key: value for key, value in given.items()
        }

    draft = Draft(label_of(plain_keys(data(graph)).get("label") or plain_keys(data(graph)).get("name")))
    draft.lengths_from_positions = True
    for node in graph.all("node"):
        key, values = node.need("id"), plain_keys(data(node))
        with at(f"line {node.line}"):
            label = values.get("label") or values.get("name") or node.text_of("nodelabel")
            draft.add_node(key, label_of(label), *position_of(values))
    default = graph.attributes.get("edgedefault", "")
    for edge in graph.all("edge"):
        ends, values = (edge.need("source"), edge.need("target")), data(edge)
        with at(f"line {edge.line}"):
            draft.add_link(
                link_of(draft, *ends, values), DIRECTED.get(edge.attributes.get("directed", default).lower())
            )
    return draft

"""Net2Plan's .n2p files. Links are directed, and a design may have layers above the fibres."""

from twinpath_common.files.xml_tree import Element
from twinpath_common.topology.formats.attributes import label_of
from twinpath_common.topology.formats.draft import Draft
from twinpath_common.topology.formats.json_values import at, maybe_number
from twinpath_common.topology.model import Link


def recognises(root: Element) -> bool:
    return root.tag == "network" and any("xcoord" in node.attributes for node in root.all("node"))


def read(root: Element) -> Draft:
    draft = Draft(label_of(root.attributes.get("name")))
    draft.positions_in_doubt = True
    for index, node in enumerate(node for node in root.all("node") if "xcoord" in node.attributes):
        with at(f"line {node.line}"):
            position = (maybe_number(node.attributes.get(axis), axis) for axis in ("xcoord", "ycoord"))
            draft.add_node(node.attributes.get("id", str(index)), label_of(node.attributes.get("name")), *position)
    risks = _risk_groups(root, draft)
    for link in _links(_fibre_layer(root, draft)):
        values, ends = link.attributes, (link.need("originNodeId"), link.need("destinationNodeId"))
        with at(f"line {link.line}"):
            km = maybe_number(values.get("lengthinkm") or values.get("linklengthinkm"), "the length")
            draft.add_link(Link("", *ends, km=km, risks=tuple(risks.get(values.get("id", ""), ()))), directed=True)
    return draft


def _links(layer: Element) -> list[Element]:
    return [link for link in layer.all("link") if "originnodeid" in link.attributes]


def _fibre_layer(root: Element, draft: Draft) -> Element:
    layers = [layer for layer in root.children if layer.tag == "layer" and _links(layer)]
    if len(layers) < 2:
        return root
    optical = (
        layer
        for layer in layers
        if any(word in layer.attributes.get("name", "").lower() for word in ("wdm", "optic", "fib"))
    )
    layer = next(optical, layers[0])
    draft.warnings.append(
        f"it has {len(layers)} layers, and the links of {layer.attributes.get('name', '')!r} were taken as the fibres"
    )
    return layer


def _risk_groups(root: Element, draft: Draft) -> dict[str, list[str]]:
    risks: dict[str, list[str]] = {}
    partly_read = 0
    for index, group in enumerate(root.all("srg")):
        links = group.attributes.get("links", "").split() + [
            link.attributes.get("id", "") for link in group.all("link")
        ]
        partly_read += not links or bool(group.attributes.get("nodes", "").strip())
        for link in dict.fromkeys(links):
            risks.setdefault(link, []).append(f"srg-{group.attributes.get('id', index)}")
    if partly_read:
        draft.warnings.append(f"{partly_read} shared-risk groups have nodes, or no links; only links count as members")
    return risks

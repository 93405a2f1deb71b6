"""SNDlib's XML format."""

from twinpath_common.files.xml_tree import Element
from twinpath_common.topology.formats.draft import Draft
from twinpath_common.topology.formats.json_values import at, maybe_number
from twinpath_common.topology.model import Link


def recognises(root: Element) -> bool:
    return any(child.tag == "networkstructure" for child in root.children)


def read(root: Element) -> Draft:
    structure, draft = next(root.all("networkstructure")), Draft()
    geographic = any(
        nodes.attributes.get("coordinatestype", "").lower() == "geographical" for nodes in structure.all("nodes")
    )
    draft.lengths_from_positions = geographic
    for node in structure.all("node"):
        name = node.need("id")
        with at(f"line {node.line}"):
            draft.add_node(name, None, *(maybe_number(node.text_of(axis), axis) for axis in "xy" if geographic))
    for each in structure.all("link"):
        link = Link(each.attributes.get("id", ""), each.need("source"), each.need("target"))
        with at(f"line {each.line}"):
            draft.add_link(link, None)
    return draft

"""Networks that are known by name: the two NSFNETs, and all that the topohub package holds."""

from twinpath_common.files.topohub_data import topohub_document, topohub_files
from twinpath_common.topology.formats.draft import Draft, on_the_globe
from twinpath_common.topology.model import Link

NSFNETS = ("nsfnet14", "nsfnet16")

# The paper's figure of its 16-node network was not available. These two nodes give the 14-node network the
# paper's counts of nodes and links; their positions are ours.
EXTRA_NODES = {"AB": (-114.07, 51.05, ("Seattle", "Salt-Lake-City")), "XY": (-71.06, 42.36, ("Ithaca", "Princeton"))}


def known_names() -> list[str]:
    return [*NSFNETS, *topohub_files()]


def read_named(name: str) -> Draft | None:
    document = topohub_document("sndlib/nobel-us" if name in NSFNETS else name)
    if document is None:
        return None
    draft = Draft(name)
    # Some of SNDlib's networks are drawn on a canvas. topohub gives them distances all the same; we don't.
    geographic = all(on_the_globe(*node["pos"]) for node in document["nodes"])
    for node in document["nodes"]:
        draft.add_node(str(node["id"]), str(node.get("name") or "").strip(), *(node["pos"] if geographic else ()))
    for edge in document["edges"]:
        draft.add_link(Link("", str(edge["source"]), str(edge["target"]), km=edge["dist"] if geographic else None))
    if name == "nsfnet16":
        keys = {node["name"]: str(node["id"]) for node in document["nodes"]}
        draft.lengths_from_positions = True
        for extra, (lon, lat, neighbours) in EXTRA_NODES.items():
            draft.add_node(extra, None, lon, lat)
            for neighbour in neighbours:
                draft.add_link(Link("", keys[neighbour], extra))
    return draft

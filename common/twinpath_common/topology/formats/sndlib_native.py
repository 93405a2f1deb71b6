"""SNDlib's native text format. Its costs are those of buying capacity, so they are not read."""

from twinpath.sdk.errors import InputError
from twinpath_common.files.sndlib import is_sndlib, section
from twinpath_common.topology.formats.draft import Draft
from twinpath_common.topology.formats.json_values import as_number, at
from twinpath_common.topology.model import Link

recognises = is_sndlib


def read(text: str) -> Draft:
    draft = Draft()
    draft.lengths_from_positions = True
    for entry in section(text, "NODES"):
        with at(f"line {entry.line}"):
            if len(entry.inside) not in (0, 2):
                raise InputError("a node is: name ( longitude latitude )")
            draft.add_node(
                entry.name, None, *(as_number(each.replace(",", "."), "a coordinate") for each in entry.inside)
            )
    for entry in section(text, "LINKS"):
        if len(entry.inside) != 2:
            raise InputError(f"line {entry.line}: a link starts: name ( source target )")
        with at(f"line {entry.line}"):
            draft.add_link(Link(entry.name, entry.inside[0], entry.inside[1]), None)
    return draft

"""Detects a file's format from its content. To add a format, write its module and list it here."""

import re
from typing import Any

from twinpath.sdk.errors import InputError
from twinpath_common.files import square
from twinpath_common.files.readings import choose
from twinpath_common.files.table import ENDS, find_table
from twinpath_common.files.text import first_character, only_sheet
from twinpath_common.files.xml_tree import is_xml, parse_xml
from twinpath_common.topology.formats import (
    counted,
    distance_matrix,
    edge_list,
    gml,
    gnpy,
    gnpy_workbook,
    graphml,
    native,
    net2plan,
    networkx_edges,
    node_link,
    sndlib_native,
    sndlib_xml,
)
from twinpath_common.topology.formats.draft import Draft
from twinpath_common.topology.formats.json_values import as_object, parse_json

# Each has `recognises` and `read`. The first that recognises a file reads it.
JSON_FORMATS = (gnpy, node_link, native)
XML_FORMATS = (graphml, sndlib_xml, net2plan)
TEXT_FORMATS = (gml, sndlib_native, networkx_edges)
ADVICE = f"give a list the header source,destination, put counts on a line each, or {square.ADVICE}"
UNKNOWN = (
    "it is in no format that Twinpath knows; a list of links needs a header such as source,destination,km "
    "(docs/formats.md has the others)"
)


def read_file(sheets: dict[str, str]) -> Draft:
    """Of a workbook's sheets, the first with a table of links is read, or else the first with a matrix."""
    if gnpy_workbook.recognises(sheets):
        return gnpy_workbook.read(sheets)
    names, warnings = list(sheets), list[str]()
    if len(names) > 1:
        tables = [name for name in names if find_table(sheets[name], ENDS, ENDS)]
        tables.sort(key=lambda name: not re.search("link|edge|fib|span", name, re.IGNORECASE))
        names = tables or [name for name in names if any(distance_matrix.readings(sheets[name]))] or names
    draft = _read_text(only_sheet(sheets, names[0], warnings.append))
    draft.warnings += warnings
    return draft


def _read_text(text: str) -> Draft:
    content: Any = text
    formats: tuple[Any, ...] = TEXT_FORMATS
    if re.match(r"\s*(//[^\n]*\s*|/\*[^*]*\*/\s*){1,50}\{", text):
        raise InputError("it starts with a comment, and JSON takes no comments; remove them")
    if re.match(r"\s*\[[^\W\d][\w ]*\]", text):  # A section's name.
        raise InputError(UNKNOWN)
    if first_character(text) in ("{", "["):
        content, formats = as_object(parse_json(text), "the file"), JSON_FORMATS
    elif is_xml(text):
        content, formats = parse_xml(text), XML_FORMATS
    for each in formats:
        if each.recognises(content):
            draft: Draft = each.read(content)
            return draft
    if formats is XML_FORMATS:
        raise InputError(f"it is XML, but a <{content.tag}> is neither GraphML, nor SNDlib's, nor Net2Plan's")
    if formats is JSON_FORMATS:
        raise InputError(
            "it is JSON in no format that Twinpath knows: it has no links, edges or elements at its top level"
        )
    return _read_table(text)


def _read_table(text: str) -> Draft:
    finders = (
        lambda: distance_matrix.readings(text),
        lambda: counted.readings(text),
        lambda: edge_list.readings(text, edge_list.draft_of),
    )
    warnings: list[str] = []
    if not (draft := choose(finders, warnings.append, ADVICE, lambda draft: draft.finish(None, None).links)):
        raise InputError(UNKNOWN)
    draft.warnings[:0] = warnings
    return draft

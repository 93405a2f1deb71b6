"""Detects a file's format from its content. To add a format, write its module and list it here."""

from typing import Any

from twinpath.sdk.errors import InputError
from twinpath_common.files.xml_tree import is_xml, parse_xml
from twinpath_controller.network.formats import (
    counted,
    edge_list,
    gml,
    gnpy,
    graphml,
    native,
    net2plan,
    node_link,
    sndlib_native,
    sndlib_xml,
)
from twinpath_controller.network.formats.draft import Draft
from twinpath_controller.network.formats.json_values import as_object, parse_json

# Each has `recognises` and `read`. The first that recognises a file reads it.
JSON_FORMATS = (gnpy, node_link, native)
XML_FORMATS = (graphml, sndlib_xml, net2plan)
TEXT_FORMATS = (gml, sndlib_native, counted, edge_list)


def read_any(text: str) -> Draft:
    content: Any = text
    formats: tuple[Any, ...] = TEXT_FORMATS
    if text.lstrip().startswith(("{", "[")):
        content, formats = as_object(parse_json(text), "the file"), JSON_FORMATS
    elif is_xml(text):
        content, formats = parse_xml(text), XML_FORMATS
    for each in formats:
        if each.recognises(content):
            draft: Draft = each.read(content)
            return draft
    raise InputError(f"it is XML, but a <{content.tag}> is neither GraphML, nor SNDlib's, nor Net2Plan's")

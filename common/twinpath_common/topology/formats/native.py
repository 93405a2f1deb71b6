"""Twinpath's own topology file."""

import dataclasses
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from twinpath.sdk.errors import InputError, suggestion
from twinpath_common.topology.formats.attributes import km_per_unit
from twinpath_common.topology.formats.draft import Draft, on_the_globe
from twinpath_common.topology.formats.json_values import (
    as_integer,
    as_list,
    as_name,
    as_number,
    as_object,
    at,
    maybe_number,
    some,
)
from twinpath_common.topology.model import Link, Topology

VERSION = 1
TOP_KEYS = ("version", "name", "wavelengths", "nodes", "links")
NODE_KEYS = ("id", "lon", "lat")
LINK_KEYS = ("id", "a", "b", "cost", "km", "wavelengths", "risks")
OPTICS_KEYS, LATER_LINK_KEYS = ("grid_ghz", "first_thz", "baud_gbd", "terminal_osnr_db"), ("gsnr_db",)
"""The first release ignored a key that is nearly one of these, so such a file must still open."""


def recognises(document: dict[str, Any]) -> bool:
    return any(key.lower() in ("links", "nodes", "version") for key in document)


def read(document: Any) -> Draft:
    ignored: dict[str, None] = {}
    top = _fields(document, "the file", TOP_KEYS, ignored, OPTICS_KEYS)
    if as_integer(top.get("version", VERSION), "version") != VERSION:
        raise InputError(f"it is version {top['version']}, and this Twinpath reads version {VERSION}")
    draft = Draft(as_name(top.get("name", ""), "name"))
    draft.exact_risks = True
    if "wavelengths" in top:
        draft.wavelengths = as_integer(top["wavelengths"], "wavelengths")
    draft.optics = {key: as_number(top[key], key) for key in OPTICS_KEYS if key in top}
    nodes = as_list(top.get("nodes", []), "nodes")
    for index, entry in enumerate(nodes):
        with at(f"nodes[{index}]"):
            _add_node(
                draft, _fields({"id": entry} if isinstance(entry, str | int) else entry, "it", NODE_KEYS, ignored)
            )
    for index, entry in enumerate(as_list(top.get("links"), "links")):
        with at(f"links[{index}]"):
            link = _read_link(_fields(entry, "it", LINK_KEYS, ignored, LATER_LINK_KEYS))
            for end in dict.fromkeys((link.a, link.b)):
                if not draft.has_node(end):
                    draft.add_node(end)
                    if nodes:
                        draft.warnings.append(f"the node {end!r} is in links[{index}] but not in the list of nodes")
            draft.add_link(link)
    if ignored:
        draft.warnings.append(f"the keys {some(ignored)} mean nothing to Twinpath, and were ignored")
    return draft


def _fields(
    value: Any, what: str, known: Collection[str], ignored: dict[str, None], later: Collection[str] = ()
) -> dict[str, Any]:
    """Return an object's known keys. A misspelt one is refused: ignoring "risk" would weaken protection."""
    fields = {}
    for key, item in as_object(value, what).items():
        if (name := key.strip().lower()) in known or name in later:
            if item is not None:
                fields[name] = item
        elif key not in ignored:
            if hint := suggestion(key, known):
                hint = "; did you mean 'km'?" if "km" in known and km_per_unit(key) else hint
                raise InputError(f"unknown key {key!r}{hint}")
            ignored[key] = None
    return fields


def _add_node(draft: Draft, fields: dict[str, Any]) -> None:
    lon, lat = maybe_number(fields.get("lon"), "lon"), maybe_number(fields.get("lat"), "lat")
    if (lon is None) != (lat is None) or not on_the_globe(lon or 0, lat or 0):
        raise InputError(f"a position is a lon from -180 to 180 and a lat from -90 to 90, not {lon} and {lat}")
    draft.add_node(as_name(fields.get("id"), "id"), None, lon, lat)


def _read_link(fields: dict[str, Any]) -> Link:
    cost, wavelengths = maybe_number(fields.get("cost"), "cost"), None
    if "wavelengths" in fields:
        listed = as_list(fields["wavelengths"], "wavelengths")
        wavelengths = tuple(sorted({as_integer(each, "a wavelength") for each in listed}))
    return Link(
        id=as_name(fields.get("id", ""), "id"),
        a=as_name(fields.get("a"), "a"),
        b=as_name(fields.get("b"), "b"),
        cost=1 if cost is None else cost,
        km=maybe_number(fields.get("km"), "km"),
        wavelengths=wavelengths,
        risks=tuple(dict.fromkeys(as_name(risk, "a risk") for risk in as_list(fields.get("risks", []), "risks"))),
        gsnr_db=maybe_number(fields.get("gsnr_db"), "gsnr_db"),
    )


def write(topology: Topology) -> dict[str, Any]:
    """Return the native document, with every id filled in."""

    def entry(item: Any) -> dict[str, Any]:
        fields = dataclasses.asdict(item).items()
        return {key: value for key, value in fields if value is not None and (key, value) != ("risks", ())}

    return {
        "version": VERSION,
        "name": topology.name,
        "wavelengths": topology.wavelengths,
        **{key: getattr(topology, key) for key in OPTICS_KEYS if getattr(topology, key) != getattr(Topology, key)},
        "nodes": [entry(node) for node in topology.nodes],
        "links": [entry(link) for link in topology.links],
    }


def write_topology(topology: Topology, path: Path) -> None:
    """Replace a file in one step, so that no reader sees a part of it."""
    (draft := path.with_suffix(".new")).write_text(json.dumps(write(topology)), encoding="utf-8")
    draft.replace(path)

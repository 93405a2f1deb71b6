"""Works out which link of an edited topology is which fibre, so that what was stored about a fibre follows it.

A fibre keeps its two ends. Its id may change: a user may rename it, and parallel links that have no ids in their file
are numbered by their order (A-B, A-B#2), so to delete one renames the others.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple


class Fibre(NamedTuple):
    id: str
    a: str = ""
    b: str = ""
    details: str = ""
    """Its length, cost, risk groups and wavelengths, which tell parallel links apart."""


class Matching(NamedTuple):
    new_ids: dict[str, str]
    """By old id. A fibre that is neither here nor `unclear` has been removed."""
    unclear: dict[str, list[str]]
    """By old id, the links that it might be."""


def match_fibres(old: Iterable[Fibre], new: Iterable[Fibre], in_use: Collection[str] = ()) -> Matching:
    """`in_use` has the old ids of the fibres that carry traffic, which are taken to be the ones that remain."""
    matching, unmatched = Matching({}, {}), {fibre.id: fibre for fibre in new}
    nodes = {end for fibre in unmatched.values() for end in (fibre.a, fibre.b)}
    by_ends: defaultdict[frozenset[str], tuple[list[Fibre], list[Fibre]]] = defaultdict(lambda: ([], []))
    for fibre in old:
        if not nodes.issuperset((fibre.a, fibre.b)) and fibre.id in unmatched:  # An end has a new name.
            matching.new_ids[fibre.id] = unmatched.pop(fibre.id).id
        else:
            by_ends[frozenset((fibre.a, fibre.b))][0].append(fibre)
    for fibre in unmatched.values():
        by_ends[frozenset((fibre.a, fibre.b))][1].append(fibre)
    for before, after in by_ends.values():
        _match_parallel(before, after, in_use, matching)
    return matching


def _match_parallel(old: list[Fibre], new: list[Fibre], in_use: Collection[str], matching: Matching) -> None:
    if old == new:
        matching.new_ids.update((fibre.id, fibre.id) for fibre in old)
        return
    ids = {fibre.id for fibre in new}
    in_place = {before.id for before, after in zip(old, new, strict=False) if before.id == after.id}
    numbered = {stem for fibre in (*old, *new) if (stem := _stem(fibre.id)) != fibre.id and stem in ids}

    def match_by(key: Callable[[Fibre], object]) -> None:
        """Match the fibres whose key is unique on both sides."""
        counts = Counter(map(key, old)), Counter(map(key, new))
        found = {key(fibre): fibre for fibre in new}
        for fibre in list(old):
            if (value := key(fibre)) is not None and counts[0][value] == counts[1][value] == 1:
                matching.new_ids[fibre.id] = found[value].id
                old.remove(fibre)
                new.remove(found[value])

    match_by(lambda fibre: None if _stem(fibre.id) in numbered else fibre.id)
    match_by(lambda fibre: fibre.details)
    if len(old) > len(new) == sum(fibre.id in in_use for fibre in old):
        if len({fibre.details for fibre in (*old, *new)}) == 1 or len(new) == 1:
            matching.new_ids.update(zip((f.id for f in old if f.id in in_use), (f.id for f in new), strict=True))
            return
    elif len(old) < len(new):
        match_by(lambda fibre: fibre.id)
    elif len(old) == len(new):
        match_by(lambda fibre: fibre.id if fibre.id in in_place else None)
    match_by(lambda fibre: "the only one")
    if new:
        matching.unclear.update((fibre.id, [each.id for each in new]) for fibre in old)


def _stem(name: str) -> str:
    return re.sub(r"#\d+$", "", name)

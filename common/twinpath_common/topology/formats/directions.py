"""Joins the two directions of a fibre into one link. To leave them apart would offer one fibre as its own backup."""

import bisect
import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator

from twinpath_common.topology.formats.json_values import some
from twinpath_common.topology.model import Link

Listed = tuple[Link, bool | None]
"""A link, and whether it is one direction of a fibre. None means that the file does not say."""


def join_directions(
    listed: list[Listed], directed: bool | None, name: Callable[[str], str], warnings: list[str]
) -> list[Link]:
    """Return the links. The user's `directed` overrides the file's. `name` gives a node's id from its key."""
    if directed is None:
        is_directed = _guess([link for link, said in listed if said is None], name, warnings)
        _warn_if_doubled([link for link, said in listed if said is False], warnings)
        listed = [(link, is_directed if said is None else said) for link, said in listed]
    links, ways = dict(enumerate(link for link, _ in listed)), defaultdict[tuple[str, str], list[int]](list)
    for place, (link, said) in enumerate(listed):
        if said if directed is None else directed:
            ways[link.a, link.b].append(place)
    differing, lone = [], {place for places in ways.values() for place in places}
    for (a, b), places in ways.items():
        for first, second in _pair(places, ways.get((b, a), []), links) if a < b else ():
            one, other = links[first], links.pop(second)
            links[first] = _merge(one, other)
            lone -= {first, second}
            if one.cost != other.cost or not math.isclose(
                one.km or other.km or 0, other.km or one.km or 0, rel_tol=1e-6
            ):
                differing.append(f"{name(a)}-{name(b)}")
    if differing:
        warnings.append(f"the two directions of {some(differing)} differ in length or cost; the greater was kept")
    if 0 < len(lone) < len(links):
        ends = (f"{name(links[place].a)}-{name(links[place].b)}" for place in sorted(lone))
        warnings.append(
            f"{some(ends)} {'has' if len(lone) == 1 else 'have'} no link the other way; each was taken as a fibre pair"
        )
    return list(links.values())


def _mirrored(links: list[Link]) -> tuple[list[tuple[str, str]], int]:
    """The pairs of nodes that are listed in both directions, and the number of all pairs."""
    ways = dict.fromkeys((link.a, link.b) for link in links)
    both = [(a, b) for a, b in ways if a < b and (b, a) in ways]
    return both, len(ways) - len(both)


def _guess(links: list[Link], name: Callable[[str], str], warnings: list[str]) -> bool:
    both, pairs = _mirrored(links)
    if is_directed := bool(both) and 2 * len(both) >= pairs:
        which = "every link is" if len(both) == pairs else f"{len(both):,} of {pairs:,} links are"
        warnings.append(
            f"{which} listed in both directions, so each such pair was taken as one fibre; "
            "if they are parallel fibres, give --undirected"
        )
    elif both:
        warnings.append(
            f"{some(f'{name(a)}-{name(b)}' for a, b in both)} are listed in both directions and most others are not, "
            "so they were taken as parallel fibres; if each such pair is one fibre, give --directed"
        )
    if repeated := [link for link, count in Counter(links).items() if count > 1 and link.km]:
        names = some(f"{name(link.a)}-{name(link.b)}" for link in repeated)
        warnings.append(f"{names} are listed twice alike, and were taken as parallel fibres")
    return is_directed


def _warn_if_doubled(links: list[Link], warnings: list[str]) -> None:
    both, pairs = _mirrored(links)
    if len(both) > 1 and 2 * len(both) > pairs:
        warnings.append(
            "most links are listed in both directions, and the file's links are undirected, "
            "so they are parallel fibres; if each pair is one fibre, give --directed"
        )


def _pair(forth: list[int], back: list[int], links: dict[int, Link]) -> Iterator[list[int]]:
    """Pair parallel fibres by nearest length, and then by their risks. Yield the places of each pair, in order."""

    def by_length(places: Iterable[int]) -> list[tuple[float, list[str], int]]:
        return sorted((links[place].km or 0, sorted(links[place].risks), place) for place in places)

    fewer, more = sorted((by_length(forth), by_length(back)), key=len)
    for left, (km, risks, place) in enumerate(fewer):
        at, last = bisect.bisect_left(more, (km, risks)), len(more) - len(fewer) + left
        nearest = min((min(at, last), min(max(at - 1, 0), last)), key=lambda each: abs(more[each][0] - km))
        yield sorted((place, more[nearest][2]))
        del more[: nearest + 1]


def _merge(first: Link, second: Link) -> Link:
    lists = [set(link.wavelengths) for link in (first, second) if link.wavelengths is not None]
    return dataclasses.replace(
        first,
        cost=max(first.cost, second.cost),
        km=max((link.km for link in (first, second) if link.km is not None), default=None),
        wavelengths=tuple(sorted(set.intersection(*lists))) if lists else None,
        risks=tuple(dict.fromkeys(first.risks + second.risks)),
        gsnr_db=min((link.gsnr_db for link in (first, second) if link.gsnr_db is not None), default=None),
    )

"""Writes the nodes' names on a map, each where it covers no other name and no node."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

NODE_RADIUS = 2.4
GAPS, DIRECTIONS = (2.8, 6, 10, 15, 21, 28), (90, 270, 0, 180, 45, 135, 315, 225, 20, 160, 340, 200)
"""The places to try, best first: points away from the node, and degrees."""
BACKING = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.3}


def name_nodes(panel: Axes, places: dict[str, Any]) -> None:
    """Call this once the figure has its final layout. A name that finds no room is left out."""
    pixels, size = panel.figure.dpi / 72, 6.5 if len(places) < 25 else 4.5
    spots = {name: panel.transData.transform(place) for name, place in places.items()}
    taken = [Bbox([spot, spot]).padded(NODE_RADIUS * pixels) for spot in spots.values()]

    def elbow_room(name: str) -> float:
        return sum(sorted(math.dist(spots[name], other) for other in spots.values())[:5])

    for name in sorted(places, key=elbow_room):
        text = panel.text(0, 0, name[:24], ha="center", va="center", fontsize=size, parse_math=False)
        half = np.array(text.get_window_extent().size) / 2
        for gap, angle in ((gap, math.radians(degrees)) for gap in GAPS for degrees in DIRECTIONS):
            way = np.array([math.cos(angle), math.sin(angle)])
            edge = spots[name] + gap * pixels * way / abs(way).max()
            centre = edge + half * way / abs(way).max()
            box = Bbox([centre - half, centre + half]).padded(0.3 * pixels)
            if not box.count_overlaps(taken) and panel.bbox.padded(8 * pixels).count_contains(box.corners()) == 4:
                break
        else:
            text.remove()
            continue
        to_data = panel.transData.inverted().transform
        text.set(position=to_data(centre), bbox=BACKING, zorder=4)
        taken.append(box)
        if gap > GAPS[0]:  # A line shows which node a distant name belongs to.
            panel.plot(*to_data([spots[name], edge]).T, color="0.2", linewidth=0.35, scalex=False, scaley=False)

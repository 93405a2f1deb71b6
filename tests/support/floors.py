"""Prints pip's requirements for the oldest versions that pyproject.toml admits. `make test-oldest` installs them.

With no argument it prints the dependencies, the extras and the test tools. A package with a floor is pinned to that
floor, and any other to its version in constraints.txt. GNPy is left out, because it needs a newer numpy, matplotlib and
networkx than Twinpath does. With the argument `gnpy` it prints GNPy's floor alone.
"""

import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
TOOLS = ("test", "lint", "bench")
"""The extras that are for working on Twinpath. All the others are for its users."""


def users_requirements():
    return [*PROJECT["dependencies"], *(each for name in EXTRAS if name not in TOOLS for each in EXTRAS[name])]


def oldest(requirement):
    name, floor = re.match(r"([\w.\[\]-]+)(?:>=([\d.]+))?", requirement).groups()
    if floor:
        return f"{name}=={floor}"
    return re.search(rf"^{name}==\S+", (ROOT / "constraints.txt").read_text(), re.MULTILINE)[0]


if __name__ == "__main__":
    pins = sorted(set(map(oldest, [*users_requirements(), *EXTRAS["test"]])))
    print(*(pin for pin in pins if pin.startswith("gnpy=") == (sys.argv[1:] == ["gnpy"])), sep="\n")

"""A worker of `side_by_side`. It compiles the kernel that each line of its input names, and answers with a line."""

import importlib
import sys

from twinpath_controller.compiled.kernels import Entry, load
from twinpath_controller.processes import follow_parent

if __name__ == "__main__":
    follow_parent(int(sys.argv[1]))
    for line in sys.stdin:
        module, name, by_address = line.split()
        load(Entry(getattr(importlib.import_module(module), name), by_address == "1"))
        print(flush=True)

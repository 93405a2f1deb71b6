"""Cleans up after a lab, however the lab ends.

This process leads the process group of all the lab's children, and reads a pipe that only the lab can write to. The
pipe closes even when the lab is killed outright. This process then removes the given paths, and ends the group.
"""

import os
import shutil
import signal
import sys
import time
from pathlib import Path


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    # A lab that stops normally writes to the pipe first, and has ended its children itself.
    if not sys.stdin.buffer.read():
        os.killpg(0, signal.SIGTERM)
        time.sleep(0.3)
    for path in map(Path, sys.argv[1:]):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main()

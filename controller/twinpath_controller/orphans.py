"""Keeps a helper process from outliving the one that started it."""

import os
import signal
import threading
import time


def follow_parent(parent: int) -> None:
    """Make this process ignore Ctrl-C, and exit when its parent does, even if the parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.3)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()

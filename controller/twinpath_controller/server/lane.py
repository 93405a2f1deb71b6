"""One client's requests, in the order that they are to be carried out."""

import asyncio
from collections import deque

from twinpath_controller.control.requests import Ticket


class Lane:
    """The control loop serves its lanes in turn, so a busy client cannot starve another."""

    def __init__(self) -> None:
        self.waiting: deque[Ticket] = deque()
        self.answered = asyncio.Event()
        """Set whenever one of its tickets gets its answer."""

"""K-shortest-path first-fit for unprotected requests, as a class with an option. Try:

twinpath study --algorithm examples/first_fit.py:FirstFit --option k=1,3 --protection none --load 20,30 --out first_fit
"""

from twinpath import Demand, Lightpath
from twinpath_controller import NetworkView


class FirstFit:
    def __init__(self, k: int = 5) -> None:
        self.k = k

    def route(self, view: NetworkView, demand: Demand) -> tuple[Lightpath, None] | None:
        for route in view.routes(self.k):
            if free := view.free_on(route):
                return view.lightpath(route, min(free)), None
        return None

"""A user's program, run with the released SDK. It prints what it saw."""

import json
import sys

import twinpath
from twinpath import Client, Demand, InputError

seen = {"sdk": twinpath.__file__}
with Client(sys.argv[1]) as client:
    seen["route"] = client.route(Demand("A", "C")).working.links
    with client.hold(Demand("A", "C", "dedicated"), id="x") as connection:
        _, links, _ = connection.working
        seen["predicted"] = [impact.connection.id for impact in client.predict(*links).impacts]
        events = client.watch(kinds=["link_down", "connection_switched", "connection_reverted"])
        client.cut(*links)
        seen["after the cut"] = client.get("x").state, client.get("x").active
        client.repair(*links)
        seen["events"] = [next(events).kind for _ in range(3)]
        seen["drained"] = list(client.drain("AC").moved_connection_ids)
        client.undrain("AC")
        seen["faults"] = len(client.audit().faults)
    try:
        client.connect(Demand("A", "Nowhere"))
    except InputError as error:
        seen["mistake"] = type(error).__name__
    seen["left"] = client.connections()
print(json.dumps(seen))

"""A whole lab in one process, in virtual time.

The control core, the leadership code, the node agents and the plant are the product's own. Only what lies between them
is simulated here: the clock, the processes, the broker and the links to the plant. Every message and timer is an event
in one queue. So a run takes no longer than its work, and one seed always gives the same result.

`VirtualNetwork` holds those parts, and runs without asyncio. `VirtualStage` adds what a scenario needs: an event loop
on the same clock, and clients of the controller and of the plant.
"""

"""What is done after a failure, a repair or a drain.

`failures` hears of the event, and `scheduler` decides which connection is attended to next. `choices` lists the plans
for that connection, which come from `switchover`, `restoration`, `protection` and `moves`. The executor carries out the
first plan that fits. Every attempt looks only at the present state, so it can be repeated any number of times.

The ends of a dedicated connection also switch by themselves, in `twinpath_agents.node.switching`.
"""

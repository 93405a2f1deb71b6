"""What is done after a failure, a repair or a drain.

`failures` hears of it, and `scheduler` takes each affected connection through `switchover`, `restoration`,
`protection` and `moves`. Each step looks only at the present state, so it can be tried any number of times.

The ends of a dedicated connection switch by themselves, in `twinpath_agents.node.switching`.
"""

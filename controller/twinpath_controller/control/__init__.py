"""The life cycle of connections. It has no I/O and no clock.

Start with these modules:

- `core` has `Control`, which is the only way in.
- `turns` has the order in which the work is done.
- `connections.phases` has the phases of a connection, and the transitions between them.
- `plans.executor` carries out every change to a connection's lightpaths.
- `recovery.choices` says what is tried for a connection after a failure, a repair or a drain.
"""

"""The life cycle of connections. It has no I/O and no clock.

`core.Control` is the only way in, and `turns` has the order of its steps.
"""

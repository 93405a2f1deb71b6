"""The connection life cycle and recovery. Pure: no I/O and no clock."""

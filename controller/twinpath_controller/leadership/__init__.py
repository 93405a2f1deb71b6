"""Decides when a controller leads, and what it may store and send. It has no I/O and no clock.

It reaches the outside only through a `Host` and a `Store`. The server gives it real ones, and the fault schedules give
it simulated ones, so both run the same decisions.
"""

"""Decides when a controller leads, and what it may store and send. It has no I/O and no clock.

It reaches the outside only through a `Host` and a `Store`. The server supplies a real host and store, and the virtual
lab supplies simulated ones, so both make the same decisions.
"""

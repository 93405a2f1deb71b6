"""Starts and supervises a whole testbed."""

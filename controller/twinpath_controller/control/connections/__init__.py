"""Connections: their records, the requests that create and release them, and their states."""

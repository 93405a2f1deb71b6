"""Audits: reads every node's table back, and checks it against the connections."""

"""Seeded schedules of requests and faults on the virtual network, which hold the controller to docs/failures.md."""

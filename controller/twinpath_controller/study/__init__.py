"""Offline simulation, sweeps, statistics and plots."""

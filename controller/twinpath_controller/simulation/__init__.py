"""Offline simulation of one workload on the wavelength map, with its statistics."""

"""Topologies and the wavelength map."""

"""Routing and wavelength assignment: one file per algorithm, over a few graph kernels."""

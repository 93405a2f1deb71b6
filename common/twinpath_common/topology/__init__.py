"""Topologies and their file formats. The controller and the plant both read them with this code."""

"""Twinpath controller."""

"""Twinpath SDK."""

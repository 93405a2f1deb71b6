"""The Python SDK. Programs import its public names from `twinpath`."""

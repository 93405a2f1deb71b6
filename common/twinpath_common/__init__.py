"""Internal code that the `twinpath` and `twinpath-agent` commands share."""

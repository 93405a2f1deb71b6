"""What the `twinpath` and `twinpath-agent` commands have in common. Not for programs to import."""

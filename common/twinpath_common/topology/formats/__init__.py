"""A reader for each kind of topology file."""

"""Reads input files in any encoding, with any delimiter and either decimal mark."""

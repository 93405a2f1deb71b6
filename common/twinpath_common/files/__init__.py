"""Reads files as people save them: any encoding, any delimiter, either decimal mark."""

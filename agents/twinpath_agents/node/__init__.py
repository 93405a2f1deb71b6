"""The node agent: it keeps one ROADM's cross-connects as commanded, and switches its 1+1 connections by itself."""

"""The traffic client: it streams connection requests to a controller."""

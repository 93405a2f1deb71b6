"""Clients' requests: their queue, how each kind is carried out, and when each is answered."""

"""Plans for changing connections: the searches that find them, and the executor that carries them out safely."""

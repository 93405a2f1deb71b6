"""The live console: a page with no build step, and the JSON that it reads. Its routes are not a public API."""

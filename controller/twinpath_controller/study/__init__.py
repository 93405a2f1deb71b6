"""A study: many simulations, run side by side, and compared with the claims of the paper."""

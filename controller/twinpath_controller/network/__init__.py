"""A topology in the form that the kernels use, and the wavelength map."""

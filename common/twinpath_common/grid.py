"""Where the channels lie in the spectrum, and how long light takes."""

from typing import NamedTuple

SECONDS_PER_KM = 5e-6


class Grid(NamedTuple):
    """A fixed ITU-T G.694.1 grid. Wavelength 0 is at `first_thz`, and each next one is `spacing_ghz` higher."""

    first_thz: float
    spacing_ghz: float

    def frequency_thz(self, wavelength: int) -> float:
        """Return the centre of a wavelength's channel."""
        return round(self.first_thz + wavelength * self.spacing_ghz / 1000, 6)

"""A soil's curves as functions of its Kirchhoff potential Φ, for whole arrays."""

import numpy as np

from adaptreg.richards.tables import Tables

# Differences between knots that are smaller than this share of the values are round-off.
_RESOLVED = 1e-9


class Kirchhoff:
    """S and κ against Φ, interpolated in logarithms between the knots of one soil's `tables`.

    Attributes:
        top: Φ at the entry head. Above it, Φ grows like the head.
    """

    def __init__(self, tables: Tables, soil: int) -> None:
        self.top, self._scale = float(tables.tops[soil]), float(tables.scales[soil])
        self._saturation, self._kappa, logs = tables.cubics[soil, ::-1, :, 3].T
        self._keys = np.sign(self._scale) * logs

    def saturation(self, potential: np.ndarray) -> np.ndarray:
        """S(Φ)."""
        return np.exp(np.interp(self._key(potential), self._keys, self._saturation))

    def kappa(self, potential: np.ndarray) -> np.ndarray:
        """κ(Φ)."""
        return np.exp(np.interp(self._key(potential), self._keys, self._kappa))

    def potential(self, saturation: np.ndarray) -> np.ndarray:
        """A Φ at which the soil has this S."""
        keys = np.interp(np.log(np.maximum(saturation, 1e-300)), self._saturation, self._keys)
        return self._scale * np.exp(np.sign(self._scale) * keys)

    def steepness(self) -> float:
        """sup dκ/dS × sup dκ/dΦ, or infinity if either still grows where the digits end."""
        product, kappa = 1.01, np.exp(self._kappa)
        for along in (
            np.exp(self._saturation),
            self._scale * np.exp(np.sign(self._scale) * self._keys),
        ):
            resolved = np.diff(along) > _RESOLVED * np.abs(along[1:])
            slopes = np.diff(kappa)[resolved] / np.diff(along)[resolved]
            if max(slopes[0], slopes[-1]) > 1.002 * slopes[100:-100].max():
                return np.inf
            product *= slopes.max()
        return float(product)

    def _key(self, potential: np.ndarray) -> np.ndarray:
        ratio = np.minimum(potential, self.top) / self._scale
        return np.sign(self._scale) * np.log(np.maximum(ratio, 1e-300))

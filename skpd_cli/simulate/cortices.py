"""Simulated cortical thickness on fsaverage5: thicker on the gyri, thinner with age, and with smooth variation."""

from dataclasses import dataclass

import numpy as np

from skpd_cli.domain.meshes.standard import from_nilearn, standard_mesh

_MEAN_AGE = 55
_THINNING = 0.006  # mm a year
_SMOOTHINGS = (4, 40)  # rounds of averaging over neighbours, for a fine and a coarse field
_SPREADS = (0.2, 0.1)  # their SDs in mm
_OWN_LEVEL = 0.06


@dataclass(frozen=True)
class Person:
    thickness: np.ndarray
    age: float
    sex: str


class Cortices:
    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.mesh = standard_mesh("fsaverage5")
        depth = np.concatenate([from_nilearn("sulc", side)[0] for side in (0, 1)])
        self._usual = 2.5 - 0.25 * depth / depth.std()
        neighbours = (self.mesh.edges > 0).astype(float)
        self._averaging = neighbours.multiply(1 / neighbours.sum(axis=1)[:, None]).tocsr()

    def disc(self, centre: tuple[float, ...], radius: float) -> np.ndarray:
        """Around the vertex of the cortex that is nearest to a point."""
        distances = np.linalg.norm(self.mesh.anatomy - centre, axis=1)
        vertex = int(np.where(self.mesh.cortex, distances, np.inf).argmin())
        return np.asarray(self.mesh.disc(vertex, radius) & self.mesh.cortex)

    def person(self, index: int) -> Person:
        rng = np.random.default_rng([self.seed, index])
        age = round(rng.uniform(25, 85), 1)
        thickness = self._usual - _THINNING * (age - _MEAN_AGE) + _OWN_LEVEL * rng.standard_normal()
        for rounds, spread in zip(_SMOOTHINGS, _SPREADS, strict=True):
            field = rng.standard_normal(self.mesh.n_vertices)
            for _ in range(rounds):
                field = self._averaging @ field
            thickness = thickness + spread * field / field.std()
        return Person((thickness.clip(0.5) * self.mesh.cortex).astype(np.float32), age, str(rng.choice(["F", "M"])))

"""Several chains: their starts, their warm-up, the model of the noise that this shows, and their draws."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from skpd_cli.outcomes.curves import spline_terms
from skpd_cli.outcomes.noise import is_uneven, noise_sd
from skpd_cli.outcomes.sample import Sample
from skpd_cli.regions.chain import Births, Chain, Draw, Joint
from skpd_cli.regions.latent import Order
from skpd_cli.regions.moves import place_of
from skpd_cli.regions.shapes import COLUMNS, FIRST_PATTERN, KIND, MOST_REGIONS, SIZE, Pattern
from skpd_cli.regions.windows import Rest, Scan, Windows, images_of
from skpd_cli.system.parallel import thread_map
from skpd_cli.system.random_streams import RandomStream

CHAINS = 4
_FIRST_SWEEPS = 64
_MOST_DRAWS = 128  # kept of each chain, however long it runs
_WARM_UP = 12  # sweeps, in each of two stages
_TOTAL_KNOTS = 4
_ANYWHERE = 0.25  # the share of births that are proposed by the prior; the rest go where there is evidence
_AS_PATTERNS = 0.05
_SHARPEST = 6.0  # log Bayes factors are flattened to this height for proposals


class Sampler:
    """`windows_for` gives the windows of a sample: of `sample` itself, or of it with weights for uneven noise."""

    def __init__(
        self,
        order: Order,
        sample: Sample,
        windows_for: Callable[[Sample], Windows],
        total: np.ndarray,
        patterns: Sequence[Pattern],
        seed: int,
        jobs: int = 1,
    ) -> None:
        self.jobs = jobs
        self._total = total
        self._patterns = patterns
        self._order = order
        self.joint = self._joint(windows_for(sample))
        generators = [RandomStream.CHAINS.generator(seed, k) for k in range(CHAINS)]
        self._evidence = [self._where(Chain(self.joint, np.empty((0, COLUMNS)), generators[0]))]
        self.chains = [
            Chain(self.joint, self._starts(rng)[: k % 2 * MOST_REGIONS], rng) for k, rng in enumerate(generators)
        ]
        self._run(_WARM_UP, with_patterns=False)  # ellipsoids find their outlines before patterns compete
        self._evidence += map(self._where, self.chains)
        self._allow_for_noise(windows_for, sample.design.noise_covariates(order.ranks, total))
        self._run(_WARM_UP)
        self._sweeps = _FIRST_SWEEPS
        self.draws = self._run(self._sweeps)
        """For each chain."""

    def run_longer(self) -> None:
        """As long again. Once there are draws enough, half of them make room for the new ones."""
        every = max(2 * self._sweeps // _MOST_DRAWS, 1)
        later = self._run(self._sweeps, every)
        self.draws = [(old[1::2] if every > 1 else old) + new for old, new in zip(self.draws, later, strict=True)]
        self._sweeps *= 2

    def without_regions(self) -> list[Rest]:
        """For each chain, a draw from the posterior of the model that has only the totals and the background."""
        return [Chain(self.joint, np.empty((0, COLUMNS)), chain.rng).settled(_WARM_UP) for chain in self.chains]

    def _joint(self, windows: Windows) -> Joint:
        coordinates = windows.coordinates
        total = self._total
        terms = np.vstack([total, np.searchsorted(np.sort(total), total), spline_terms(total, _TOTAL_KNOTS)])
        directions, triangle = np.linalg.qr(coordinates.sample.whiten(terms).T)
        is_new = np.abs(triangle.diagonal()) > 1e-4 * np.linalg.norm(terms * coordinates.sample.root, axis=1)
        totals = coordinates.of(directions.T[is_new] / coordinates.sample.root) * np.sqrt(coordinates.sample.dof)
        signals = np.reshape([pattern.signal for pattern in self._patterns], (-1, len(total)))
        return Joint(windows, images_of(coordinates, signals), self._order, totals, self._patterns)

    def _starts(self, rng: np.random.Generator) -> np.ndarray:
        """An ellipsoid at the middle of each of SKPD's candidates. Half of the chains start from these, half empty."""
        windows = self.joint.windows
        sites = windows.coordinates.domain.sites.positions
        middles = [sites[pattern.mask].mean(axis=0) for pattern in self._patterns]
        elements = [np.square(windows.positions - middle).sum(axis=1).argmin() for middle in middles]
        shapes = windows.ellipsoids_at(np.array(elements, int), rng)
        shapes[:, SIZE:] = 0
        return shapes

    def _where(self, chain: Chain) -> np.ndarray:
        """For each element, adding up to 1: the evidence for one more region there, and the chain's own regions."""
        windows = self.joint.windows
        rest = chain.rest
        (logs,) = Scan(windows, rest).log_factors(rest.score[None])
        shares = softmax(logs * _SHARPEST / max(logs.max(), _SHARPEST)) / windows.masses
        maps = [shares.astype(np.float32) @ windows.weighting]
        for shape in chain.shapes[chain.shapes[:, KIND] < FIRST_PATTERN]:
            centre = windows.positions[place_of(chain.lattice, self.joint.images, shape)]
            maps.append(np.square(windows.positions - centre).sum(axis=1) < 0.25)
        return np.mean([each * windows.prior / (each @ windows.prior or 1) for each in maps], axis=0)

    def _allow_for_noise(self, windows_for: Callable[[Sample], Windows], covariates: np.ndarray) -> None:
        """Noise that is uneven gets weights. Noise that the members of a group share counts once."""
        joint = self.joint
        residuals = np.array([chain.rest.residuals(joint.windows.coordinates) for chain in self.chains])
        sample = joint.windows.coordinates.sample
        sizes = np.sqrt(np.square(residuals).mean(axis=0))
        design_effect = _design_effect(joint.windows, residuals)
        if is_uneven(sizes, sample, covariates):
            joint = self._joint(windows_for(Sample(sample.design, noise_sd(sizes, sample, covariates) ** -2)))
        self.joint = replace(joint, design_effect=design_effect)
        self.chains = [Chain(self.joint, chain.shapes, chain.rng, chain) for chain in self.chains]

    def _run(self, sweeps: int, every: int = 1, with_patterns: bool = True) -> list[list[Draw]]:
        elements = _ANYWHERE * self.joint.windows.prior + (1 - _ANYWHERE) * np.mean(self._evidence, axis=0)
        patterns = np.full(len(self._patterns), with_patterns * _AS_PATTERNS / max(len(self._patterns), 1))
        births = Births(self.joint, np.r_[elements, patterns])
        return list(thread_map(lambda chain: chain.run(births, sweeps, every), self.chains, self.jobs))


def _design_effect(windows: Windows, residuals: np.ndarray) -> float:
    """The variance of the windows' score tests when groups are the independent units, over that when images are."""
    sample = windows.coordinates.sample
    design = sample.design
    if design.n_units == design.n:
        return 1.0
    some = windows.weighting[:: 1 + windows.weighting.shape[0] // 100]
    terms = sample.whiten((some @ windows.coordinates.domain.values).astype(float))[:, None] * residuals
    terms = terms.reshape(-1, design.n)
    by_unit = np.array([np.bincount(design.units, row) for row in terms])
    independent = np.square(terms).sum() * design.n / sample.n  # of paired scans, only the differences count
    return max(float(np.square(by_unit).sum() / (independent or 1)), 1.0)

"""Several chains: their starts, their warm-up, and their draws."""

import numpy as np
from scipy.special import softmax

from skpd_cli.regions.chain import Births, Chain, Draw, Joint
from skpd_cli.regions.moves import place_of
from skpd_cli.regions.shapes import COLUMNS, FIRST_PATTERN, KIND, MOST_REGIONS, SIZE
from skpd_cli.regions.windows import NamedWindows, Rest, Scan, Windows
from skpd_cli.system.parallel import thread_map
from skpd_cli.system.random_streams import RandomStream

CHAINS = 4
GUIDES = 2000  # the windows that show where births are worth proposing
_FIRST_SWEEPS = 64
_MOST_DRAWS = 128  # kept of each chain, however long it runs
_WARM_UP = 12  # sweeps, in each of two stages
_ANYWHERE = 0.25  # the share of births that are proposed by the prior; the rest go where there is evidence
_AS_PATTERNS = 0.05
_AS_NAMED = 0.25
_SHARPEST = 6.0  # log Bayes factors are flattened to this height for proposals


class Sampler:
    """`windows` are in the `joint` model's coordinates."""

    def __init__(self, joint: Joint, windows: Windows, seed: int, jobs: int = 1) -> None:
        self.joint = joint
        self.windows = windows
        self.jobs = jobs
        joint.images  # noqa: B018 (made before the threads start)
        generators = [RandomStream.CHAINS.generator(seed, k) for k in range(CHAINS)]
        empty = Chain(joint, np.empty((0, COLUMNS)), generators[0])
        self._evidence = [self._where(empty)]
        self._named_chances = self._which_named(empty)
        self.chains = [Chain(joint, self._starts(rng)[: k % 2 * MOST_REGIONS], rng) for k, rng in enumerate(generators)]
        self._run(_WARM_UP, with_patterns=False)  # ellipsoids find their outlines before patterns compete
        self._evidence += map(self._where, self.chains)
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

    def _starts(self, rng: np.random.Generator) -> np.ndarray:
        """An ellipsoid at the middle of each of SKPD's candidates. Half of the chains start from these, half empty."""
        windows = self.windows
        sites = windows.coordinates.domain.sites.positions
        middles = [sites[pattern.mask].mean(axis=0) for pattern in self.joint.patterns]
        elements = [np.square(windows.positions - middle).sum(axis=1).argmin() for middle in middles]
        shapes = windows.ellipsoids_at(np.array(elements, int), rng)
        shapes[:, SIZE:] = 0
        return shapes

    def _where(self, chain: Chain) -> np.ndarray:
        """For each element, adding up to 1: the evidence for one more region there, and the chain's own regions."""
        windows = self.windows
        shares = _flattened_evidence(windows, chain.rest) / windows.masses
        maps = [shares.astype(np.float32) @ windows.weighting]
        for shape in chain.shapes[chain.shapes[:, KIND] < FIRST_PATTERN]:
            centre = windows.positions[place_of(chain.lattice, self.joint.images, shape)]
            maps.append(np.square(windows.positions - centre).sum(axis=1) < 0.25)
        return np.mean([each * windows.prior / (each @ windows.prior or 1) for each in maps], axis=0)

    def _which_named(self, chain: Chain) -> np.ndarray:
        """For each named signal, its share of their births."""
        named = self.joint.named
        if not len(named):
            return np.empty(0)
        evidence = _flattened_evidence(NamedWindows(self.joint.coordinates, named), chain.rest)
        return _ANYWHERE / len(named) + (1 - _ANYWHERE) * evidence

    def _run(self, sweeps: int, every: int = 1, with_patterns: bool = True) -> list[list[Draw]]:
        elements = _ANYWHERE * self.windows.prior + (1 - _ANYWHERE) * np.mean(self._evidence, axis=0)
        patterns = np.full(len(self.joint.patterns), with_patterns * _AS_PATTERNS / max(len(self.joint.patterns), 1))
        named = with_patterns * _AS_NAMED * self._named_chances
        births = Births(self.joint, self.windows, np.r_[elements, patterns, named])
        return list(thread_map(lambda chain: chain.run(births, sweeps, every), self.chains, self.jobs))


def _flattened_evidence(windows: Windows | NamedWindows, rest: Rest) -> np.ndarray:
    """For each window, adding up to 1."""
    (logs,) = Scan(windows, rest).log_factors(rest.score[None])
    return np.asarray(softmax(logs * _SHARPEST / max(logs.max(), _SHARPEST)))

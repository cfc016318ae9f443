"""From SKPD's candidates to the regions that are reported, each with the statistics of its two tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np
from scipy.special import chdtri, logit

from skpd_cli.domain.base import Domain
from skpd_cli.inference.differences import Compared, Levels, compare_levels
from skpd_cli.inference.effects import simultaneous_effects
from skpd_cli.inference.named import Named, NamedSet, NamedSignal, beside_the_rest, named_set, on_their_own
from skpd_cli.inference.specificity import NullModel, coordinates_of, evidence, windows_of
from skpd_cli.kronecker.patterns import best_block_in, patterns_of
from skpd_cli.kronecker.search import Search
from skpd_cli.outcomes.families.base import Outcome
from skpd_cli.outcomes.influence import is_thin, resting_on
from skpd_cli.regions.chain import Joint
from skpd_cli.regions.latent import Labels, Order
from skpd_cli.regions.named import find_sets, named_disagreement, outline_of
from skpd_cli.regions.noise import Noise
from skpd_cli.regions.outlines import (
    EVEN,
    Outline,
    disagreement,
    faint_outlines,
    find_outlines,
    summit,
    with_candidates,
)
from skpd_cli.regions.posterior import Posterior
from skpd_cli.regions.region import Region
from skpd_cli.regions.sampler import GUIDES, Sampler
from skpd_cli.regions.shapes import Pattern
from skpd_cli.regions.summary import RegionMaps, describe, effects_of, placed, with_effect, with_extent
from skpd_cli.system.random_streams import RandomStream

_FEWEST_DOF = 8  # with fewer there is no posterior
_AGREED = 0.1  # chains agree if their probabilities differ by less
_DOUBLINGS = 4
_MAY_DIFFER = 0.02  # the uncorrected p under which a faint region is listed


@dataclass(frozen=True)
class Findings:
    regions: list[Region]
    maps: RegionMaps
    null_model: NullModel | None = None  # if there are a posterior, and a region or a named signal
    chains_agree: bool = True
    named: Sequence[NamedSignal] = ()
    sets: Sequence[NamedSet] = ()
    unlisted_scores: np.ndarray | None = None  # as a `Comparison` has them, of the places that `--by` tried in vain


def find_regions(
    search: Search, outcome: Outcome, domain: Domain, names: Sequence[str], named: Named, levels: Levels | None
) -> Findings:
    """`outcome` is in its own units. `names` are those of the design's independent units."""
    procedure = search.procedure
    patterns = patterns_of(search, domain)
    is_testable = procedure.sample.dof >= _FEWEST_DOF and search.result.statistic > 0
    is_outlined = procedure.settings.extent == "auto"
    signals = on_their_own(procedure, search.working.y, outcome, named)
    values = named.centred(procedure.sample)
    if not (procedure.solver.has_posterior and is_testable and (patterns or is_outlined or len(values))):
        return replace(_of_blocks(search, outcome, domain, patterns, names), named=signals)

    sampler = _sampler(search, outcome, domain, patterns, values)
    posterior, outlines, agree = _until_agreed(sampler, is_outlined)
    unlisted = None
    if levels is not None and is_outlined:
        differing, unlisted = _differing(search, outcome, posterior, outlines, levels)
        outlines += differing
    outlines, regions = _numbered(search, domain, outlines)
    masks = [outline.mask for outline in outlines]
    found = find_sets(posterior)
    rng = RandomStream.DOUBTFUL_EFFECTS.generator(procedure.settings.seed)
    singles = [outline_of(posterior, [k]) for k in range(len(values))]
    modelled = [*outlines, *(each.outline for each in found)]
    effects = effects_of(posterior, modelled, singles, outcome, search.sign, rng)
    published = [outcome.effect(slopes).tolist() for slopes, _ in effects]

    leads = values[[each.members[0] for each in found]]
    held = [outline.mask for outline in outlines if outline.chance > EVEN]
    resting = _resting(search, leads, domain.sums(held), names)
    sets = [
        named_set(each, signals, effect, units)
        for each, effect, units in zip(found, published[len(outlines) : len(modelled)], resting, strict=True)
    ]
    signals = beside_the_rest(signals, singles, published[len(modelled) :], sets)

    regions = describe(posterior, outlines, regions, outcome, effects[: len(outlines)])
    regions = _with_resting(regions, _resting(search, domain.sums(masks), leads, names))
    regions = [_as_hypothesis(region, regions, outlines, outcome) for region in regions]
    if is_outlined:
        regions = list(map(partial(with_extent, posterior), outlines, regions))
    maps = RegionMaps.of(posterior, outlines) if is_outlined else RegionMaps.of_masks(domain, masks)
    null_model = NullModel.of(sampler, posterior, len(held)) if regions or len(values) else None
    return Findings(regions, maps, null_model, agree, signals, sets, unlisted)


def _until_agreed(sampler: Sampler, is_outlined: bool) -> tuple[Posterior, list[Outline], bool]:
    """The chains run on, up to a limit. The last says whether they came to agree."""
    posterior = None
    for doublings in range(_DOUBLINGS + 1):
        if doublings:
            sampler.run_longer()
        posterior = Posterior(sampler.joint, sampler.draws, posterior)
        outlines = find_outlines(posterior) if is_outlined else with_candidates(posterior)
        if agree := max(disagreement(posterior, outlines), named_disagreement(posterior)) < _AGREED:
            break
    assert posterior is not None
    return posterior, outlines, agree


def _differing(
    search: Search, outcome: Outcome, posterior: Posterior, listed: Sequence[Outline], levels: Levels
) -> tuple[list[Outline], np.ndarray]:
    """A region that acts in one level only is faint in the whole cohort, so the faint ones are compared too.

    These are the ones that may differ, and the scores of the others, which the test must still count.
    """
    sums = posterior.domain.sums
    held = [outline.mask for outline in listed if outline.chance > EVEN]
    faint = faint_outlines(posterior, listed)
    places = search.procedure.blocks[0].p
    comparison = compare_levels([Compared(0, sums([each.mask, *held]), places) for each in faint], outcome, levels)
    least = np.sqrt(chdtri(len(levels.names) - 1, _MAY_DIFFER))
    differs = np.array([(each.statistic or 0) > least for each in comparison.differences], bool)
    return list(compress(faint, differs)), comparison.scores[~differs]


def _sampler(
    search: Search, outcome: Outcome, domain: Domain, patterns: Sequence[Pattern], named: np.ndarray
) -> Sampler:
    """It reads only the order of the scores, in their standard direction; if paired, of their working differences."""
    procedure = search.procedure
    y = search.sign * (search.working.y if procedure.design.paired else outcome.y)
    order = (Labels if procedure.design.paired and not outcome.is_continuous else Order)(y, procedure.design)
    seed = procedure.settings.seed
    joint = Joint(coordinates_of(procedure, domain, procedure.sample), order, procedure.background.total, patterns)
    noise = Noise.of(joint, seed)
    coordinates = coordinates_of(procedure, domain, noise.sample)
    joint = replace(joint, coordinates=coordinates, design_effect=noise.design_effect, named=named)
    return Sampler(joint, windows_of(procedure, joint.coordinates, GUIDES), seed, procedure.jobs)


def _numbered(search: Search, domain: Domain, outlines: Sequence[Outline]) -> tuple[list[Outline], list[Region]]:
    """Those that are held to be there come first, and each kind goes by falling statistic."""
    statistics = _statistics(search, domain, outlines)
    order = sorted(range(len(outlines)), key=lambda k: (outlines[k].chance <= EVEN, -statistics[k]))
    regions = []
    for number, k in enumerate(order, 1):
        outline = outlines[k]
        sign = outline.sign * search.sign
        stability = _stability(search, outline.candidate)
        regions.append(
            placed(domain, number, outline.mask, outline.peak, sign=sign, statistic=statistics[k], stability=stability)
        )
    return [outlines[k] for k in order], regions


def _of_blocks(
    search: Search, outcome: Outcome, domain: Domain, patterns: Sequence[Pattern], names: Sequence[str]
) -> Findings:
    """SKPD's candidates as they are, where there is no posterior."""
    masks = [pattern.mask for pattern in patterns]
    regions = []
    for k, pattern in enumerate(patterns):
        assert search.result.candidates is not None
        peak = summit(domain.sites.positions, pattern.reach, pattern.heights * np.isin(pattern.reach, pattern.mask))
        statistic = float(search.result.candidates.statistics[k])
        sign = pattern.sign * search.sign
        regions.append(
            placed(domain, k + 1, pattern.mask, peak, sign=sign, statistic=statistic, stability=_stability(search, k))
        )
    effects = simultaneous_effects(outcome, domain.sums(masks), search.procedure.blocks[0].p)
    for k, (slopes, shares) in enumerate(effects):
        regions[k] = with_effect(regions[k], outcome, slopes, shares)
    maps = RegionMaps.of_masks(domain, masks)
    if search.procedure.settings.extent == "auto":
        maps = replace(maps, probability=np.zeros(maps.labels.shape, np.float32), owners=maps.labels.astype(np.int16))
    return Findings(_with_resting(regions, _resting(search, domain.sums(masks), domain.sums([]), names)), maps)


def _stability(search: Search, candidate: int | None) -> float | None:
    maps = search.result.maps
    return None if maps is None or candidate is None else float(maps.votes[maps.labels == candidate + 1].max())


def _statistics(search: Search, domain: Domain, outlines: Sequence[Outline]) -> list[float]:
    """Those of `p_fwe`. A candidate has SKPD's own; another region has that of its best block, beside the others."""
    signals = domain.sums([outline.mask for outline in outlines])
    statistics = []
    for outline in outlines:
        if outline.candidate is not None and search.result.candidates is not None:
            statistics.append(float(search.result.candidates.statistics[outline.candidate]))
            continue
        others = [other is not outline and other.chance > EVEN for other in outlines]
        inside = domain.image(np.bincount(outline.mask, minlength=domain.n_sites)) > 0
        statistics.append(best_block_in(search, inside, signals[others]))
    return statistics


def _resting(search: Search, signals: np.ndarray, beside: np.ndarray, names: Sequence[str]) -> list[list[str]]:
    """For each of the (k, n) `signals`, the names of the few units without whom it is gone."""
    if not len(signals):
        return []
    resting = resting_on(search.y, search.procedure.sample, np.vstack([signals, beside]))
    return [[names[unit] for unit in units] for units in resting[: len(signals)]]


def _with_resting(regions: Sequence[Region], resting: Sequence[list[str]]) -> list[Region]:
    return [replace(region, rests_on=units or None) for region, units in zip(regions, resting, strict=True)]


def _as_hypothesis(region: Region, regions: Sequence[Region], outlines: Sequence[Outline], outcome: Outcome) -> Region:
    """With the statistics of its tests. The two sides of one region have the same: it is there if both are."""
    numbers = [region.region, *([region.counterpart] if region.two_sided and region.counterpart else [])]
    sides = [regions[number - 1] for number in numbers]
    present = np.all([outlines[number - 1].present for number in numbers], axis=0)
    chance = replace(outlines[region.region - 1], present=present).chance
    no_effect = float(outcome.effect(np.zeros(1))[0])
    is_clear = all(
        side.effect_interval and not side.effect_interval[0] <= no_effect <= side.effect_interval[1] for side in sides
    )
    counts = is_clear and not all(is_thin(side.rests_on or ()) for side in sides)
    statistic = max(side.statistic for side in sides)
    return replace(region, statistic=statistic, specific_statistic=evidence(float(logit(chance))) if counts else 0.0)

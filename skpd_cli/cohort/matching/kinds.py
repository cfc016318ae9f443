"""Files whose names say that they are different kinds of image: z maps among effect maps, white matter among grey."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path

from skpd_cli.cohort.matching.by_id import short_names
from skpd_cli.cohort.matching.columns import bare_name
from skpd_cli.cohort.matching.ids import PIECE, id_key, plain
from skpd_cli.cohort.matching.places import KNOWN_PREFIX
from skpd_cli.cohort.matching.visits import telling_names, without_visits
from skpd_cli.cohort.tables.table import Table, fold
from skpd_cli.system.errors import some


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W\d_])(?:{pattern})(?![^\W_])")


_STATISTICS = r"(?:var)?cope|[ztf]stat|spm[tf]|beta|pe(?=\d)|(?:con|ess)(?=[-_]?\d{4})"
# What a name may say of each aspect: BIDS's entities first, then the words of FSL, SPM and others.
_ASPECTS = {
    "statistic": re.compile(
        rf"(?<![^\W\d_])(?:stat-[^\W_]+|(?:{_STATISTICS})(?=[-_]?\d)"
        rf"|(?:{_STATISTICS}|[ztf][-_]?(?:map|score)|effect|variance)(?![^\W_]))"
    ),
    "contrast": _words(rf"contrast-[^\W_]+|(?:{_STATISTICS}|contrast)[-_]?\d+"),
    "task": _words(r"(?:task|cond|condition)-[^\W_]+"),
    "tissue": _words(r"label-[^\W_]+|[gw]m|csf|gr[ae]y(?:matter)?|white(?:matter)?|(?:pve|seg)_\d"),
    "space": _words(r"space-[^\W_]+|native|mni|talairach|tlrc|orig|std|standard"),
    "modality": _words(
        r"trc-[^\W_]+|(?:param|meas)-[^\W_]+|flair|dwi|adc|pet|ct|bold|cbf|fa|md|rd|f?alff|reho|jacobian"
    ),
    "processing": _words(r"(?:desc|res|hemi|fwhm)-[^\W_]+|(?:fwhm|smooth(?:ed)?)[-_]?\d+(?:mm)?|(?:un)?smoothed"),
    "weighting": _words(r"t[12]w"),
}
# One subject's scans may differ in these: T1 and T2 are time points too.
_BY_DESIGN = ("contrast", "task", "weighting", "ending")
_WEIGHTING = _words("t[12]")
_SAME = {"gray": "gm", "grey": "gm", "white": "wm", "t1w": "t1", "t2w": "t2"}
_ORDINARY = re.compile(r"(?<![^\W\d_])(?:(?:run|echo|site|cent(?:er|re))[-_]?\d+|(?:run|acq|site|dir|rec)-[^\W_]+)")
_T1_SEQUENCES = re.compile(
    r"(?<![^\W\d_])(?:3d)?(?:me)?(?:mp[-_]?rage|(?:ir[-_]?)?f?spgr|bravo|[tf]fe|flash)(?![^\W_])"
)
_PROTOCOL = re.compile(
    r"(?<![^\W_])(?:[23]d|sag(?:ittal)?|ax(?:ial)?|tra|cor(?:onal)?|iso|accel(?:erated)?|grappa\d?|sense\d?)(?![^\W_])"
)
_SITE_COLUMN = re.compile(
    r"(?:scan|mri?)?(?:site|cent(?:er|re)|scanner|vendor|manufacturer|protocol|sequence)(?:id|name|code)?"
)
_LABELLED = re.compile(r"sub-[^\W_]+")
_TISSUE_PREFIX = re.compile(r"(?<![^/])(?:[a-z\d]*wr?[cp][1-6]|r?c[1-6](?=[a-z]))([^\W_]+)[^/]*$")  # and the ID
# The part of an SPM prefix that counts. What follows it was done earlier, or is the site's own word.
_NORMALISED = re.compile(r"(?:m0|s\d{0,2}|[mr])*(?:wr?(?:[cp]\d)?|[cp]\d)")
_STRAY = 1 / 3  # a condition with fewer scans, as a share of the commonest's, is no part of the design
_USUAL = 2 / 3  # of the files: with so many ending alike, the others stand out; sites and initials are spread wider


def mixed_kinds(table: Table, paths: Sequence[Path], files: Mapping[int, int], ids: Sequence[str]) -> list[str]:
    """A warning that names the kinds, with counts. `files` has the position among `paths` for each row."""
    rows = sorted(files)
    if len(rows) < 2:
        return []
    kept = [paths[files[row]] for row in rows]
    subjects = [id_key(ids[row]) for row in rows]
    plainer = (_PROTOCOL.sub("", _T1_SEQUENCES.sub("t1", name)) for name in telling_names(kept))
    weighted = [_WEIGHTING.sub(r"\g<0>w", name) for name in plainer]
    names = [_ORDINARY.sub("", name) for name in without_visits(weighted)]
    columns = [k for k, name in enumerate(table.names) if _SITE_COLUMN.fullmatch(bare_name(name))]
    sites = [tuple(fold(table.rows[row][k]) for k in columns) for row in rows]
    for aspect, kinds in _aspects(names, [ids[row] for row in rows], kept, sites):
        is_of_site = aspect == "ending" and len(set(zip(sites, kinds, strict=True))) == len(set(sites))
        cells = [table.rows[row] for row in rows]
        if len(set(kinds)) > 1 and not is_of_site and not _is_explained(aspect, kinds, subjects, cells):
            example = dict(zip(reversed(kinds), reversed(short_names(kept)), strict=True))
            counts = (
                f"{kind or 'none'} ({count:,}, as in {example[kind]})" for kind, count in Counter(kinds).most_common()
            )
            return [
                f"By their names, the images are not all of one kind. They differ in {aspect}: {some(counts, 5)}. "
                "If that is so, narrow --images to one kind: the difference could pass for an effect."
            ]
    return []


def _aspects(
    names: Sequence[str], ids: Sequence[str], paths: Sequence[Path], sites: Sequence[Sequence[str]]
) -> Iterator[tuple[str, list[str]]]:
    """For each aspect, what each name says of it. The names of a subject's `sites` say nothing."""
    place = _place_of_numbers(names)
    parts = [_around_id(name, id, place) for name, id in zip(names, ids, strict=True)]
    bare = [_without(site, f"{before}_{after}") for (before, after), site in zip(parts, sites, strict=True)]
    for aspect, pattern in _ASPECTS.items():
        yield aspect, [" ".join(sorted({_plain_kind(word) for word in pattern.findall(name)})) for name in bare]
    prefixes = [_prefix(before, path, site) for (before, _), path, site in zip(parts, paths, sites, strict=True)]
    steps = [found[0] if (found := _NORMALISED.match(prefix)) else "" for prefix in prefixes]
    if all(steps) or all(not prefix or KNOWN_PREFIX.fullmatch(prefix) for prefix in prefixes):
        yield "prefix", steps
    endings = [" ".join(re.findall(r"[^\W\d_]{2,}", after.rpartition("/")[2])) for _, after in parts]
    if Counter(endings).most_common(1)[0][1] >= _USUAL * len(endings):
        yield "ending", endings


def _without(words: Sequence[str], name: str) -> str:
    for word in filter(str.isalpha, words):
        name = re.sub(rf"(?<![^\W\d_]){word}(?![^\W\d_])", "", name)
    return name


def _prefix(before: str, path: Path, sites: Sequence[str]) -> str:
    """Of the file's name, up to the ID. SPM's letters are small, so a capital begins the name that it was given."""
    prefix = re.sub(r"sub[-_]?$|[-_]$", "", before.rpartition("/")[2])
    if capital := re.search("[A-Z]", path.name):
        prefix = prefix[: capital.start()]
    return next((prefix.removesuffix(site) for site in sites if site.isalpha() and prefix.endswith(site)), prefix)


def _place_of_numbers(names: Sequence[str]) -> int:
    """Which of a name's numbers tells the most files apart."""
    places = zip_longest(*(re.findall(r"\d+", name) for name in names))
    distinct = [len(set(numbers)) for numbers in places]
    return distinct.index(max(distinct)) if distinct else 0


def _around_id(name: str, id: str, place: int) -> tuple[str, str]:
    """What precedes and what follows the ID's last mention."""
    start, end = _id_span(name, PIECE.findall(id_key(id)), place)
    spelling = name[start:end]
    folders, slash, file = name[end:].rpartition("/")
    prefix, again, rest = file.partition(spelling or "/")
    if slash and again and (not prefix or KNOWN_PREFIX.fullmatch(prefix)):
        return f"{name[:start]}{folders.replace(spelling, '')}/{prefix}", rest
    return name[:start], name[end:]


def _id_span(name: str, id_pieces: list[str], place: int) -> tuple[int, int]:
    """Of the first mention, which may be glued to a prefix. Without one, the number at that `place` stands in."""
    if label := _LABELLED.search(name):
        return label.span()
    pieces = list(PIECE.finditer(name))
    words = [plain(piece[0]) for piece in pieces]
    starts = [k for k in range(len(words)) if id_pieces and words[k : k + len(id_pieces)] == id_pieces]
    free = [k for k in starts if not name[: pieces[k].start()][-1:].isalnum()]
    glued = _TISSUE_PREFIX.search(name)
    if starts and (free or not glued):
        first = (free or starts)[0]
        return pieces[first].start(), pieces[first + len(id_pieces) - 1].end()
    if glued:
        return glued.span(1)
    numbers = list(re.finditer(r"\d+", name))
    return numbers[min(place, len(numbers) - 1)].span() if numbers else (0, 0)


def _plain_kind(word: str) -> str:
    word = re.sub(r"(?<!\d)0+(?=\d)", "", word)
    return _SAME.get(word, word)


def _is_explained(aspect: str, kinds: Sequence[str], subjects: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """Whether the kinds are the study's conditions, or words of the table such as its sites and diagnoses."""
    kinds_of = defaultdict(list)
    for subject, kind in zip(subjects, kinds, strict=True):
        kinds_of[subject].append(kind)
    repeated = [set(own) for own in kinds_of.values() if len(own) > 1]
    if aspect in _BY_DESIGN and 2 * sum(len(own) > 1 for own in repeated) > len(repeated):
        counts = Counter(kinds).values()
        return min(counts) >= _STRAY * max(counts)
    if aspect not in ("weighting", "ending", "modality"):
        return False
    everywhere = set.intersection(*(set(kind.split()) for kind in kinds))
    unexplained = {
        frozenset(set(kind.split()) - everywhere - {word for cell in row for word in re.split(r"[\W_]+", fold(cell))})
        for kind, row in zip(kinds, rows, strict=True)
    }
    return len(unexplained) == 1

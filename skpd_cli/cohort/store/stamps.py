"""Whether a store was made from these image files: at a glance, or for certain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from zlib import crc32

from skpd_cli.cohort.images.headers import PAIR_NAME, header_and_voxel_files
from skpd_cli.cohort.images.reader import Image
from skpd_cli.cohort.surfaces.parcels import with_other_side
from skpd_cli.domain.cells import Sizes
from skpd_cli.domain.mesh import Cortex
from skpd_cli.system.files import checksum, fingerprint
from skpd_cli.system.parallel import thread_map
from skpd_cli.system.progress import progress


def files_of(path: Path) -> list[Path]:
    """Every file that an image is read from: either half of a pair brings the other, and SPM's `.mat`."""
    found = set(header_and_voxel_files(path))
    pair = PAIR_NAME.fullmatch(path.name)
    if pair:
        for ending in ("hdr", "img", "mat", "HDR", "IMG", "MAT"):
            found |= {path.with_name(f"{pair[1]}.{ending}{packed}") for packed in ("", pair[3])}
    return sorted(file for file in found if file.is_file())


@dataclass(frozen=True)
class Sources:
    """All that decides what is stored."""

    images: Sequence[Image]
    shape: Sizes | None
    normalize: str
    mask: Path | None
    jobs: int = 1
    registered: bool = False  # the user's word, which lifts a refusal and changes no value
    binarize: float | None = None
    normalize_by: Path | None = None

    @cached_property
    def _files(self) -> dict[Path, list[Path]]:
        named = {image.path for image in self.images} | set(filter(None, [self.mask, self.normalize_by]))
        files = {path: files_of(path) for path in named}
        if self.cortex is not None:
            files |= {path: with_other_side(path) for path in filter(None, [self.mask, self.normalize_by])}
            files |= {image.path: [image.path, image.partner or image.path] for image in self.images}
        return files

    @property
    def cortex(self) -> Cortex | None:
        return self.images[0].cortex

    @property
    def files(self) -> list[Path]:
        return sorted({file for files in self._files.values() for file in files})

    @cached_property
    def stamp(self) -> str:
        """From names, sizes and times. It changes with the content, and also when files are touched or copied."""
        stats = {file: file.stat() for file in self.files}
        marks = {file: f"{file.name} {st.st_size} {st.st_mtime_ns} {st.st_ctime_ns}" for file, st in stats.items()}
        return self._combine(marks)

    @cached_property
    def digest(self) -> str:
        """From every byte, and nothing else."""
        files = self.files
        marks = {}
        with progress("Checking the files", len(files)) as advance:
            for file, mark in zip(files, thread_map(checksum, files, self.jobs), strict=True):
                marks[file] = mark
                advance(1)
        return self._combine(marks)

    @property
    def released_stamp(self) -> str:
        """As the first release made it, from the named file and, if that is a `.hdr`, its `.img`."""

        def stamp(path: Path) -> tuple[int, int] | None:
            stats = [file.stat() for file in _released_files(path) if file.exists()]
            return (sum(stat.st_size for stat in stats), max(stat.st_mtime_ns for stat in stats)) if stats else None

        images = [(image.path.name, image.volume, stamp(image.path)) for image in self.images]
        return fingerprint(images, self._options(stamp))

    @property
    def released_stamp_covers_all(self) -> bool:
        return all(set(files) <= _released_files(path) for path, files in self._files.items())

    def _combine(self, marks: dict[Path, str]) -> str:
        by_image = {path: [marks[file] for file in files] for path, files in self._files.items()}
        images = [(by_image[image.path], image.volume) for image in self.images]
        return fingerprint(images, self._options(by_image.get))

    def _options(self, mark: Callable[[Path], object]) -> list[object]:
        """Later ones are left out while they are unused, so that earlier releases' stores keep their keys."""
        later: list[object] = [self.binarize, self.normalize_by and mark(self.normalize_by)]
        if self.cortex is not None:
            mesh = self.cortex.mesh
            later += [self.cortex.sides, mesh.name, [crc32(each.tobytes()) for each in mesh.to_arrays().values()]]
        return [self.shape, self.normalize, self.mask and mark(self.mask), *(later if later != [None, None] else [])]


def _released_files(path: Path) -> set[Path]:
    return {path, path.with_name(".img".join(path.name.rsplit(".hdr", 1)))} if ".hdr" in path.suffixes else {path}

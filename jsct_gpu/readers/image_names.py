"""Making sense of a folder of images from their names."""

import glob
import os
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..files.text import printable, quoted, reading
from ..support.errors import InputError, warn
from .frames import MOST_FRAMES
from .images import EXTENSIONS, PICTURE_EXTENSIONS, TIFF_EXTENSIONS

_NUMBER = re.compile(r"((?:(?<![^_ ])-)?[0-9]{1,18}(?:\.[0-9]+)?)")
_ROLES = {
    "flats": re.compile(r"(?<![a-z])((flat|white|bright)([-_ ]?field)?s?|ff|ref(hst)?|open[-_ ]?beam)(?![a-z])"),
    "darks": re.compile(r"(?<![a-z])(dark([-_ ]?field|end|hst)?s?|df)(?![a-z])"),
}
_AFTER = re.compile(r"(?<![a-z])(after|post|end)(?![a-z])")


@dataclass(frozen=True)
class Series:
    paths: list[Path]
    numbers: np.ndarray  # ascending, one for each path
    others: tuple[np.ndarray, ...] = ()  # further numbers that change from name to name

    def angles(self) -> np.ndarray:
        """The number in the names that is the angle in degrees. Beside an index, it is the other one."""
        found = self._possible_angles()
        if not found or not _is_index(self.numbers) or np.ptp(found[0]) == np.ptp(self.numbers):
            found.append(self.numbers)
        if any(not np.array_equal(other, found[0]) for other in found):
            raise InputError(
                f"angles is 'names', and more than one number in names like {printable(self.paths[-1].name)} may be "
                "the angle. Give the angles in a file, or as a range"
            )
        return found[0]

    def check_order(self, degrees: np.ndarray, source: str) -> None:
        """Refuses angles that were listed in the order of the names' other number, or may have been."""
        others = [other for other in self._possible_angles() if np.any(np.diff(other) < 0)]
        turned = (np.exp(2j * np.radians(degrees - sign * other)) for other in others for sign in (1, -1))
        if others and not any(np.abs(np.mean(offsets)) > 0.995 for offsets in turned):
            raise InputError(
                f"the order of the images is unclear: in names like {printable(self.paths[-1].name)} one number counts "
                f"them, and another, which looks like their angle, does not agree with {source}. List the angles in "
                "the order of the count, or use --angles names"
            )

    def _possible_angles(self) -> list[np.ndarray]:
        return [other for other in self.others if 90 <= np.ptp(other) <= 36000 and np.abs(other).min() <= 360]

    def slots(self) -> np.ndarray:
        """Each image's place in the series as it would be without gaps."""
        steps = np.diff(self.numbers)
        if steps.size and np.all(self.numbers % 1 == 0):
            # Rounded angles (0, 2, 3, 5, 6) are uneven without any gap; a missing image leaves most steps the same.
            regular = np.mean(steps == steps.min()) > 0.7 or steps.min() == 1 == np.median(steps)
            if regular and np.all(steps % steps.min() == 0) and np.ptp(self.numbers) / steps.min() < MOST_FRAMES:
                return ((self.numbers - self.numbers[0]) // steps.min()).astype(np.int64)
        elif steps.size:
            ratios = steps / np.median(steps)
            if np.all((np.abs(ratios - np.round(ratios)) < 0.25) & (ratios > 0.5)) and ratios.sum() < MOST_FRAMES:
                return np.concatenate([[0], np.cumsum(np.round(ratios))]).astype(np.int64)
        return np.arange(len(self.paths))

    def report_gaps(self) -> None:
        slots = self.slots()
        if missing := int(slots[-1]) + 1 - len(slots):
            gaps = np.flatnonzero(np.diff(slots) > 1)
            places = [f"{printable(self.paths[i].name)} and {printable(self.paths[i + 1].name)}" for i in gaps[:3]]
            warn(
                f"the images' numbers have a gap: {missing} {'is' if missing == 1 else 'are'} missing, between "
                f"{'; '.join(places)}{'; and elsewhere' if len(gaps) > 3 else ''}. The others keep their angles"
            )


@dataclass(frozen=True)
class ImageFolder:
    projections: Series
    flats: list[Path]
    darks: list[Path]
    ignored: list[Path]


def is_pattern(path: Path) -> bool:
    return not os.path.lexists(path) and any(sign in str(path) for sign in "*?[")


def list_images(source: Path) -> list[Path]:
    """The images in a folder, or those that match a pattern, without hidden files."""
    with reading(source):
        found = map(Path, glob.glob(str(source))) if is_pattern(source) else source.iterdir()
        images = sorted(
            path for path in found if path.suffix.lower() in EXTENSIONS and path.name[0] != "." and not path.is_dir()
        )
    # Beside a scan in TIFF or PNG, BMP and JPEG files are previews.
    proper = [path for path in images if not _is_picture(path)]
    return proper if sum(not _role(path.stem) for path in proper) >= min(8, len(images) / 2) else images


def _is_picture(path: Path) -> bool:
    return path.suffix.lower() in PICTURE_EXTENSIONS


def subfolders(folder: Path) -> list[Path]:
    with reading(folder):
        return sorted(
            path
            for path in folder.iterdir()
            if path.name[0] != "." and os.path.isdir(path) and os.access(path, os.R_OK)
        )


def sort_folder(source: Path) -> ImageFolder:
    """Tells projections, flats, darks and strays apart. Each kind may also have a subfolder of its own."""
    images = list_images(source)
    if is_pattern(source):
        return ImageFolder(largest_series(source, images), [], [], [])
    roles: dict[str | None, list[Path]] = defaultdict(list)
    # A word that all names share belongs to the sample, as in dark_chocolate_001.tif and dark_chocolate_flat.tif.
    shared = re.sub(r"[a-z]+$", "", _shared_start([path.stem.lower() for path in images]))
    only_references = all(_role(path.stem) for path in images) and any(map(list_images, subfolders(source)))
    for path in images:
        roles[_role(path.stem[0 if only_references else len(shared) :])].append(path)
    others, loose = [], roles[None]
    for folder in subfolders(source):
        if role := _role(folder.name):
            roles[role] += list_images(folder)
        elif len(loose) < 3 and len(inside := list_images(folder)) > len(loose):
            others.append(inside)
    others = [inside for inside in others if not all(map(_is_picture, inside))] or others
    if len(others) > 1:
        names = ", ".join(printable(inside[0].parent.name) for inside in others[:6])
        raise InputError(f"{printable(source)} has several folders of images ({names}). Name the projections' folder")
    candidates = roles[None]
    if others:
        roles[None], candidates = roles[None] + others[0], [path for path in others[0] if not _role(path.stem)]
        for path in others[0]:
            if role := _role(path.stem):
                roles[role].append(path)
    series = largest_series(source, candidates)
    used = {*series.paths, *roles["flats"], *roles["darks"]}
    return ImageFolder(series, roles["flats"], roles["darks"], [path for path in roles[None] if path not in used])


def before_and_after(paths: list[Path]) -> list[list[Path]]:
    """One set of flats, or two if the names say which were taken after the scan."""
    shared = len(_shared_start([str(path) for path in paths]))
    late = [bool(_AFTER.search(str(path).lower()[max(shared - 1, 0) :])) for path in paths]
    sets = [[path for path, after in zip(paths, late, strict=True) if after == wanted] for wanted in (False, True)]
    return [chosen for chosen in sets if chosen]


def in_order(paths: list[Path]) -> list[Path]:
    """Sorted by the numbers in their names."""
    return sorted(paths, key=lambda path: [float(number) for number in _NUMBER.findall(path.stem)])


def _shared_start(names: list[str]) -> str:
    first, last = min(names, default=""), max(names, default="")
    return next((first[:place] for place, sign in enumerate(first) if sign != last[place]), first)


def _role(name: str) -> str | None:
    return next((role for role, words in _ROLES.items() if words.search(name.lower())), None)


def largest_series(source: Path, images: list[Path]) -> Series:
    """The largest set of images whose names differ only in their numbers, sorted by number."""
    families: dict[tuple, list[tuple[Path, list[float]]]] = defaultdict(list)
    for path in images:
        parts = _NUMBER.split(path.stem.lower())
        if len(parts) > 1:
            kind = path.suffix.lower() in TIFF_EXTENSIONS, _is_picture(path)
            families[kind, *parts[::2]].append((path, [*map(float, parts[1::2])]))
    if not families:
        raise InputError(
            f"{printable(source)} has no numbered TIFF, PNG, BMP or JPEG images; expected names such as view_1.tif, "
            "view_2.tif"
        )
    found = sorted((part for family in families.values() for part in _split(family)), key=lambda part: -len(part))
    if len(found) > 1 and 2 * len(found[1]) > len(found[0]):
        first, second = (min(part, key=lambda item: item[1])[0] for part in found[:2])
        words, varies = _NUMBER.split(first.stem), np.ptp([numbers for _, numbers in found[0]], axis=0) > 0
        varies[-1] |= not varies.any()
        words[1::2] = ["*" if changes else word for word, changes in zip(words[1::2], varies, strict=True)]
        pattern = first.with_name("".join(words) + first.suffix)
        raise InputError(
            f"{printable(source)} has more than one series of images: {len(found[0])} like {printable(first.name)} and "
            f"{len(found[1])} like {printable(second.name)}, which may be energy bins. Choose one with a pattern, such "
            f"as {quoted(pattern, 300)}"
        )
    table = np.array([numbers for _, numbers in found[0]])
    counter = _counter(table, found[0][0][0])
    order = np.argsort(table[:, counter], kind="stable")
    paths, columns = [found[0][index][0] for index in order], list(table[order].T)
    numbers = columns.pop(counter)
    if (twins := np.flatnonzero(np.diff(numbers) == 0)).size:
        first, second = paths[twins[0] : twins[0] + 2]
        raise InputError(f"{printable(first)} and {printable(second)} have the same number. Move one of them away")
    return Series(paths, numbers, tuple(column for column in columns if np.ptp(column) > 0))


def _split(family: list[tuple[Path, list[float]]]) -> list[list[tuple[Path, list[float]]]]:
    """A number that has few values tells series apart."""
    table = np.array([numbers for _, numbers in family])
    distinct = np.array([len(np.unique(column)) for column in table.T])
    labels = (distinct <= max(distinct.max() // 4, 2)) & (np.arange(len(distinct)) != np.argmax(distinct))
    parts = defaultdict(list)
    for image, numbers in zip(family, table, strict=True):
        parts[tuple(numbers[labels])].append(image)
    return list(parts.values())


def _counter(table: np.ndarray, example: Path) -> int:
    """Which number of the names gives their order. Where two give different orders, it is the one that counts."""
    distinct = np.array([len(np.unique(column)) for column in table.T])
    places = np.flatnonzero(distinct == distinct.max()).tolist()
    indices = [place for place in places if _is_index(table[:, place])]
    spans = [np.ptp(table[:, place]) for place in indices]
    places = [place for place, span in zip(indices, spans, strict=True) if span == min(spans)] or places
    first, *others = (np.argsort(table[:, place], kind="stable") for place in places)
    if any(not np.array_equal(first, other) for other in others):
        raise InputError(
            f"the order of the images in {printable(example.parent)} is unclear: in names like "
            f"{printable(example.name)}, two numbers change and sort them differently. Rename them with one number"
        )
    return int(places[0])


def _is_index(numbers: np.ndarray) -> bool:
    steps = np.diff(np.sort(numbers))
    return bool(len(steps) and np.all(numbers % 1 == 0) and np.mean(steps == steps.min()) > 0.7)

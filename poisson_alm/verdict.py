"""The verdict on a run: whether it is certified, its exit status, and every word that says so.

The terminal, the page, the preview, a result's header, the record and napari all quote this file.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

NOISE_CHECKS = ("passed", "unknown", "failed")  # from the best to the worst
_CAUTION = "That does not prove that faint details are real, or that none were smoothed away."

_PSF_CAUTION = "That checks neither the PSF nor any detail that is finer than it."
_FITS = "no tested region is brighter or dimmer than the photons' noise allows"
_WRONG_NOISE = "the noise check failed, so the noise model is wrong"
_GOOD = ("converged", "consistent", "measured", "calibrated")
_STOPS = {
    "iteration_limit": "the solver stopped at the iteration limit",
    "not_finite": "the solver stopped on a value that is not finite",
}
_MOST_CAMERAS = 8  # in one line


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def _number(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"


@dataclass(frozen=True)
class ChannelNoise:
    """The noise model that was used for a channel. `estimated` names the parts that were fitted.

    `correlated` means that neighbouring pixels share their noise, so that the gain is the one that
    large regions show. `assumed` means that the data cannot tell counts from a camera's values.
    """

    name: str
    gain: float
    offset: float
    read_noise: float
    estimated: Sequence[str] = ()
    gain_error: float | None = None
    correlated: bool = False
    assumed: bool = False

    def __str__(self) -> str:
        name = f"{self.name}: " if self.name else ""
        if (self.gain, self.offset, self.read_noise) == (1, 0, 0):
            return f"{name}{'assumed to be ' if self.assumed else ''}photon counts"
        error = f" (± {self.gain_error:.0%})" if self.gain_error else ""
        parts = {
            "gain": f"gain {_number(self.gain)} ADU per photon{error}",
            "offset": f"offset {_number(self.offset, 5)}",
            "read_noise": f"read noise {_number(self.read_noise)}",
        }
        given = [text for key, text in parts.items() if key not in self.estimated]
        fitted = ", ".join(parts[key] for key in self.estimated)
        listed = [*given, f"estimated {fitted}"] if fitted else given
        shared = ", with noise that neighbouring pixels share" if self.correlated else ""
        return name + ", ".join(listed) + shared


@dataclass(frozen=True)
class Verdict:
    """The fields have the names of a run record's keys.

    Attributes:
        status: a solver's; "consistent" or "inconsistent" for a candidate; "measured";
            "calibrated"; or "failed", with an `error`, if there is no result.
        violated: the number of regions that disagree with the data.
        guaranteed: whether the truth passes the tests as often as it should.
        confident: whether a stated confidence may rest on the noise model.
        optimality_gap: only where the preset solves for an optimum.
        along: the letter of the stack's axis, which the preset has `linked` or not.
        defects: a phrase on each kind that was found.
        psf: a line on each PSF that was used.
        model_error: the share of the light by which the tests allowed the model to be off.
        rows: how many were measured. Of features, so many are `spots`; of labels, None.
        tallies: a phrase on the spots of each channel or label.
        confidence: of those rows, each alone or `simultaneous`.
    """

    status: str
    violated: int = 0
    noise_check: str = "unknown"
    cameras: Sequence[ChannelNoise] = ()
    guaranteed: bool = True
    confident: bool = True
    optimality_gap: float | None = None
    image_count: int = 1
    plane_count: int = 1
    along: str | None = None
    linked: bool = False
    psf: Sequence[str] = ()
    rows: int = 0
    spots: int | None = None
    confidence: float = 0.0
    simultaneous: bool = False
    error: str | None = None
    defects: Sequence[str] = ()
    tallies: Sequence[str] = ()
    model_error: float = 0.0

    @property
    def certified(self) -> bool:
        """Among many planes of a candidate that is consistent, some regions fail by chance."""
        agrees = not self.violated or self.status == "consistent"
        return self.status in _GOOD and agrees and self.noise_check != "failed"

    @property
    def estimated(self) -> list[str]:
        return list(dict.fromkeys(name for camera in self.cameras for name in camera.estimated))

    @property
    def headline(self) -> str:
        if self.status == "failed":
            return f"failed: {self.error}"
        if self.noise_check == "failed":
            return f"not certified: {_WRONG_NOISE}"
        if self.status == "measured":
            return self._measured()
        if self.status == "calibrated":
            return f"the noise model is fitted (noise check {self.noise_check})"
        regions = "no region disagrees"
        if self.violated:
            regions = counted(self.violated, "region disagrees", "regions disagree")
        text = f"{regions} with the data"
        if self.status in _STOPS:
            text = f"{_STOPS[self.status]}, and {text}"
        if self.model_error:
            text += f", allowing the model to be off by {_number(100 * self.model_error)}%"
        if not self.guaranteed:
            text += "; guarantee off: the tests are stricter than the noise"
        if not self.certified:
            return f"not certified: {text}"
        return f"passed as a whole stack: by chance, {text}" if self.violated else f"passed: {text}"

    @property
    def noise(self) -> str:
        """Each channel's noise model, and the check."""
        parts = [str(camera) for camera in self.cameras[:_MOST_CAMERAS]]
        if len(self.cameras) > _MOST_CAMERAS:
            parts.append(counted(len(self.cameras) - _MOST_CAMERAS, "more noise model"))
        return "; ".join([*parts, f"noise check {self.noise_check}"])

    @property
    def line(self) -> str:
        """The headline, and what it rests on."""
        if self.status == "failed":
            return self.headline
        return f"{self.headline} ({'; '.join(self._details())})"

    @property
    def meaning(self) -> str:
        """In whole sentences: what follows from the verdict, and what does not."""
        if self.status == "failed":
            return "There is no result."
        if self.noise_check == "failed":
            return f"Nothing is certified: {_WRONG_NOISE}. The warning says what to set."
        if self.status == "measured":
            return self._promise()
        subject = "candidate" if self.status.endswith("consistent") else "result"
        subject = f"Blurred again, the {subject}" if self.psf else f"The {subject}"
        if self.violated and self.certified:
            return f"{subject} fits the measurement: no more planes fail than chance explains."
        if self.violated:
            where = "" if self.status == "inconsistent" else " The command audit shows where."
            regions = counted(self.violated, "region")
            return f"{subject} contradicts the measured photons in {regions}.{where}"
        if not self.certified:
            return f"The result is unfinished and may still be noisy, though {_FITS}."
        model = ", by the estimated noise model" if self.estimated else ""
        if self.model_error:
            model += f", to within {_number(100 * self.model_error)}% of the light"
        return f"{subject} fits the measurement{model}: {_FITS}. {self.caution}"

    @property
    def caution(self) -> str:
        return _PSF_CAUTION if self.psf else _CAUTION

    def _details(self) -> Iterator[str]:
        if self.optimality_gap:
            yield f"within {_number(max(100 * self.optimality_gap, 0.01), 2)}% of the optimum"
        if self.image_count > 1:
            yield f"{self.image_count:,} images"
        if self.plane_count > 1:
            yield f"{self.plane_count:,} planes{self._linking()}"
        yield self.noise
        yield from self.defects

    def _linking(self) -> str:
        if not self.along:
            return ""
        if self.psf:
            return " deconvolved in 3-D"
        if not self.linked:
            return " one by one, as only the presets fast, default and best link them"
        axis = "their unnamed axis" if self.along == "Q" else self.along
        return f" linked along {axis}, which --along none turns off"

    def _measured(self) -> str:
        if self.spots is None:
            return counted(self.rows, "flux", "fluxes")
        if not self.rows:
            return "no feature is proven, though a faint one may be real"
        found = counted(self.rows, "feature" if self.confident else "possible feature")
        kinds = counted(self.spots, "spot"), counted(self.rows - self.spots, "extended one")
        each = f" ({'; '.join(self.tallies)})" if self.tallies else ""
        return f"{found} brighter than the surroundings: {' and '.join(kinds)}{each}"

    def _promise(self) -> str:
        if not self.confident:
            return (
                "The noise model is estimated, assumed or in doubt, so the rows are approximate "
                "and no confidence is stated. For exact ones, give the gain, offset and read noise."
            )
        level = f"{100 * self.confidence:.12g}% confidence"
        if self.spots is not None:
            return f"With {level} for each file, no feature that is listed is noise."
        if self.simultaneous:
            return f"With {level} for each file, all intervals hold at once."
        return f"Each interval holds with {level}."


def worst_check(checks: Iterable[str]) -> str:
    return max(map(str, checks), key=NOISE_CHECKS.index, default="unknown")


def defect_phrases(
    removed: Sequence[Mapping[str, int]], rasters: Iterable[tuple[bool, int]]
) -> tuple[str, ...]:
    """From what went in each plane, and from each channel's mosaic and shift of lines."""
    phrases = []
    for kind in dict.fromkeys(kind for plane in removed for kind in plane):
        counts = [plane.get(kind, 0) for plane in removed]
        adjective, lines = kind.split()
        if adjective == "striped":
            phrases.append(f"removed the offsets of {max(counts):,} {lines}")
        elif adjective == "lost":
            phrases.append(f"filled in {counted(sum(counts), lines[:-1])} of zeros")
        else:
            each = " in a plane" if len(counts) > 1 else ""
            most = "up to " if min(counts) < max(counts) else ""
            phrases.append(f"removed {most}{counted(max(counts), 'hot pixel')}{each}")
    for mosaic, shift in rasters:
        if mosaic:
            phrases.append("a colour mosaic")
        elif shift:
            side = "right" if shift > 0 else "left"
            phrases.append(f"the odd lines lie {counted(abs(shift), 'pixel')} to the {side}")
    return tuple(phrases)


def distinct(cameras: Iterable[ChannelNoise]) -> tuple[ChannelNoise, ...]:
    """If all channels have one noise model, it needs no name."""
    named = tuple(dict.fromkeys(cameras))
    unnamed = {replace(camera, name="") for camera in named}
    return tuple(unnamed) if len(unnamed) == 1 else named


def merged(verdicts: Sequence[Verdict], names: Sequence[str]) -> Verdict:
    """One verdict on several images. Their `names` go before those of their channels."""
    first = verdicts[0]
    if len(verdicts) == 1:
        return first
    gaps = [verdict.optimality_gap for verdict in verdicts if verdict.optimality_gap]
    cameras = (
        replace(camera, name=", ".join(filter(None, (name, camera.name))))
        for name, verdict in zip(names, verdicts, strict=True)
        for camera in verdict.cameras
    )
    return replace(
        next((verdict for verdict in verdicts if verdict.along), first),
        status=next((v.status for v in verdicts if v.status not in _GOOD), first.status),
        violated=sum(verdict.violated for verdict in verdicts),
        noise_check=worst_check(verdict.noise_check for verdict in verdicts),
        cameras=distinct(cameras),
        guaranteed=all(verdict.guaranteed for verdict in verdicts),
        confident=all(verdict.confident for verdict in verdicts),
        optimality_gap=max(gaps, default=None),
        image_count=len(verdicts),
        plane_count=sum(verdict.plane_count for verdict in verdicts),
        psf=tuple(dict.fromkeys(line for verdict in verdicts for line in verdict.psf)),
        defects=tuple(dict.fromkeys(text for verdict in verdicts for text in verdict.defects)),
        tallies=tuple(
            f"{name}, {text}"
            for name, verdict in zip(names, verdicts, strict=True)
            for text in verdict.tallies
        ),
        model_error=max(verdict.model_error for verdict in verdicts),
        rows=sum(verdict.rows for verdict in verdicts),
        spots=None if first.spots is None else sum(verdict.spots or 0 for verdict in verdicts),
    )


def exit_status(verdicts: Iterable[Verdict]) -> int:
    return 0 if all(verdict.certified for verdict in verdicts) else 1


def folder_headline(verdicts: Sequence[Verdict], unread: int = 0) -> str:
    """`unread` files are in formats that are not read."""
    good = sum(verdict.certified for verdict in verdicts)
    measured = any(verdict.status == "measured" for verdict in verdicts)
    text = f"{good:,} of {len(verdicts):,} images {'were measured' if measured else 'passed'}"
    if unread:
        text += f", and {counted(unread, 'other file was', 'other files were')} left out"
    return text


def folder_meaning(verdicts: Sequence[Verdict]) -> str:
    wrong = sum(verdict.noise_check == "failed" for verdict in verdicts)
    if wrong:
        return f"For {wrong:,}, the result is not certified: {_WRONG_NOISE}."
    good = [verdict for verdict in verdicts if verdict.certified]
    if not good:
        return "Nothing is certified."
    if good[0].status == "measured":
        total = merged(good, [""] * len(good))
        return f"In all: {total.headline}. {total.meaning}"
    if good[0].status == "consistent":
        chance = 100 * (1 - good[0].confidence)
        return f"Each file is tested alone, so about {chance:.6g}% of true images fail."
    return f"In those that passed, {_FITS}. {good[0].caution}"

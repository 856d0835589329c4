"""Evenly spaced series as one stationary Gaussian process, learned despite gaps (Guinness, 2019).

At the frequency f the series have the complex covariance D(f) R D(f), whose phases are their lags.
The amplitudes D are smooth in log f, but for narrow peaks around cycles. The coherence R is
constant within a band. Tensors are (groups, times or frequencies, series of a group).
"""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.fft import irfft, rfft

from torchsmooth._core.conjugate_gradients import conjugate_gradients
from torchsmooth._core.runtime import widest_float
from torchsmooth._families.time.walk import Smoother, Walk

# Bands have equal widths in log(frequency + offset), with the frequency in cycles per record.
_BANDS = 16
_BAND_OFFSET = 60.0
# Each solve has a limit on its steps, the steps after which convergence is tested (which
# synchronises with the host), and a tolerance per cell. A rough solve ends at once if the series
# are nearly independent, and otherwise seldom before its limit.
_ROUGH_SOLVE = 8, (2,), 1e-2
_FULL_SOLVE = 400, (4, 12, 20, 28, 38, 52, *range(72, 400, 24), 400), 1e-3
# This is added to the whitened covariances of the data and of a draw, which are both 1 without
# gaps.
_DAMPING = 0.15
# A band's coherence is shrunk towards that of its neighbours and towards independence. These are
# the priors' weights, in frequencies per series.
_NEIGHBOURS = 20.0
_INDEPENDENCE = 0.03
_PEAK_EDGES = (1.5, 4.0, 10.0, 25.0, 60.0)  # distances from a harmonic, in cycles per record
# This is the weight, in draws, of the prior that the power near a peak is that of the current
# spectrum.
_PEAK_PRIOR = 10.0
# A band's frequencies are cut into this many chunks on average. Padding then adds about a sixth to
# the work.
_CHUNKS_PER_BAND = 3
# This much per series is added to a coherence's diagonal. It exceeds the error of a float32
# factorisation.
_JITTER = 2e-6
# The white noise is taken to be this share of the least unpredictable variance in any band.
_NOISE_SHARE = 0.7


class Spectral:
    """The spectrum of grouped series, which starts as that of each series' walk.

    `observed` is 1 or 0. The groups may be those of several `folds` in turn, which then learn their
    peaks separately.
    """

    def __init__(self, observed: Tensor, walk: Walk, peaks: Sequence[float], folds: int) -> None:
        groups, self._length, width = observed.shape
        turns = torch.arange(self._length // 2 + 1, device=observed.device).to(observed)
        span = math.log1p(self._length // 2 / _BAND_OFFSET)
        bands = max(1, min(_BANDS, round(4 * span)))
        places = (turns / _BAND_OFFSET).log1p() * (bands / span)
        centres = torch.arange(bands + 1, device=observed.device)[:, None]
        self._shares = (1 - (places - centres).abs()).clamp_(min=0)
        edges = torch.searchsorted(places, centres + places.new_tensor([-1, 1, -0.5])).tolist()
        self._supports = [slice(first, stop) for first, stop, _ in edges]
        self._chunks = _Chunks([*(own for *_, own in edges), len(turns)], observed.device)
        spectra = walk.spectrum(turns.clamp(min=0.5) / self._length)
        self._amplitudes = grouped(spectra.sqrt().to(observed), groups)
        self._walk_levels = self._amplitudes.log().mean(1)
        self._identity = torch.eye(width, dtype=observed.dtype.to_complex(), device=observed.device)
        self._roots = self._inverse_roots = self._identity.expand(bands + 1, groups, -1, -1)
        self._precisions = self._chunks.of(self._roots)
        self._walk = walk
        self._classes = _peak_classes(turns, [f * self._length for f in peaks])
        self._gains = turns.new_zeros(folds, 1 + len(peaks) * len(_PEAK_EDGES))
        self.observe(observed)

    def observe(self, observed: Tensor) -> None:
        self._missing = 1 - observed
        self.missing_count = float(self._missing.sum())
        steps = torch.arange(self._length, device=observed.device)
        self._solve_ = Smoother(self._walk, ungrouped(observed), steps).system.repeated_solver()

    def learn(self, values: Tensor, draw: Callable[[Sequence[int]], Tensor]) -> None:
        """Take one step of MacKay's fixed-point iteration.

        The spectrum is multiplied by the ratio of the completed data's power to that of a simulated
        draw with the same gaps.
        """
        white = rfft(draw((1, *values.shape)), dim=2)
        coloured = self._chunks.product(white, self._chunks.of(self._roots))
        simulated = self._in_time(coloured.mul_(self._amplitudes))
        both = self._completed(torch.cat([values[None], simulated]), *_ROUGH_SOLVE)[0]
        whitened = rfft(both, dim=2, norm="ortho").div_(self._amplitudes)
        decorrelated = self._chunks.product(whitened, self._chunks.of(self._inverse_roots))
        counts = self._shares.sum(1)
        bands = zip(self._shares / counts[:, None], self._supports, strict=True)
        products = torch.stack(
            [
                (decorrelated[:, :, near].mH * shares[near]) @ decorrelated[:, :, near]
                for shares, near in bands
            ]
        )
        floor = products[:, 1].diagonal(dim1=2, dim2=3).real.mean((1, 2))
        floor *= _DAMPING + len(self._identity) / counts
        data, drawn = (products + floor[:, None, None, None, None] * self._identity).unbind(1)
        step = _inverse_root(drawn) @ self._roots
        self._set(step.mH @ data @ step)
        self._shape_peaks(
            decorrelated.abs().square_().unflatten(1, (len(self._gains), -1)).mean((2, 4))
        )

    def _set(self, covariances: Tensor) -> None:
        sizes = covariances.diagonal(dim1=2, dim2=3).real.clamp(1e-2, 1e2).sqrt()
        coherences = covariances / (sizes[..., None] * sizes[..., None, :])
        self._amplitudes *= torch.einsum("bf,bgs->gfs", self._shares, sizes.log()).exp_()
        counts = self._shares.sum(1)[:, None, None, None]
        width = len(self._identity)
        bands = torch.arange(len(counts), device=counts.device)
        nearness = (-(bands - bands[:, None]).square() / 8).exp() * counts.flatten().sqrt()
        nearness = (nearness / nearness.sum(1, keepdim=True)).to(coherences.dtype)
        around = (nearness @ coherences.flatten(1)).view_as(coherences)
        total = counts * coherences + width * (
            _NEIGHBOURS * around + _INDEPENDENCE * self._identity
        )
        coherences = total / (counts + width * (_NEIGHBOURS + _INDEPENDENCE))
        self._roots, self._inverse_roots = _cholesky(coherences + _JITTER * width * self._identity)
        self._precisions = self._chunks.of(self._inverse_roots @ self._inverse_roots.mH)

    def _shape_peaks(self, powers: Tensor) -> None:
        """Raise the amplitude at each distance from a harmonic by its excess over the band."""
        means = powers @ self._shares.T / self._shares.sum(1)
        sums = powers.new_zeros(2, *self._gains.shape)
        sums.index_add_(2, self._classes, powers / (means @ self._shares))
        sums += _PEAK_PRIOR / len(self._identity)
        gains = (self._gains + (sums[0] / sums[1]).log() / 2).clamp_(min=0)
        gains[:, 0] = 0
        factors = (gains - self._gains).exp_()[:, None, self._classes, None]
        self._amplitudes.unflatten(0, (len(gains), -1)).mul_(factors)
        self._gains = gains

    def mean(self, values: Tensor) -> tuple[Tensor, bool]:
        """Return the posterior mean without white noise, and whether the solve converged."""
        completed, converged = self._completed(values[None], *_FULL_SOLVE)
        precisions = self._precision_diagonals()
        squares = torch.einsum("bf,gfs->bgs", self._shares, self._amplitudes.square())
        least = (squares / self._shares.sum(1)[:, None, None] / precisions).amin(0)
        return (completed - _NOISE_SHARE * least[:, None] * self._precision(completed))[
            0
        ], converged

    def _completed(
        self, values: Tensor, steps: int, checked: Sequence[int], tolerance: float
    ) -> tuple[Tensor, bool]:
        """Fill the gaps by solving Q_mm x = -Q_mo y, preconditioned by the walk's posterior."""
        missing = self._missing
        # The gains are each series' variance given the other series, relative to its walk's, as a
        # geometric mean over the frequencies.
        shares = self._shares.mean(1)[:, None, None]
        explained = (self._precision_diagonals().log() * shares).sum(0) / 2
        levels = self._amplitudes.log().mean(1) - explained - self._walk_levels
        gains = missing * (2 * levels[:, None]).exp()

        def smoothed(x: Tensor) -> Tensor:
            columns = x.permute(2, 0, 1, 3).clone(memory_format=torch.contiguous_format)
            self._solve_(columns.flatten(2))
            return columns.permute(1, 2, 0, 3)

        values = values * (1 - missing)
        start = values.addcmul(smoothed(values), missing)
        step, converged = conjugate_gradients(
            lambda x: self._precision(x).mul_(missing),
            lambda x: (x + smoothed(x)).mul_(gains),
            self._precision(start).mul_(missing).neg_(),
            steps,
            tolerance * self.missing_count,
            batch_axes=1,
            checked=checked,
        )
        return start.add_(step), converged

    def _precision_diagonals(self) -> Tensor:
        """Return the (bands, groups, series) diagonals of the inverse coherences."""
        return self._inverse_roots.abs().square().sum(3)

    def _precision(self, x: Tensor) -> Tensor:
        mixed = self._chunks.product(rfft(x, dim=-2).div_(self._amplitudes), self._precisions)
        return self._in_time(mixed.div_(self._amplitudes))

    def _in_time(self, spectra: Tensor) -> Tensor:
        """Return the inverse FFT, after zeroing the imaginary part at 0 and at Nyquist.

        A real series has none at those frequencies, and cuFFT relies on that.
        """
        nyquist = self._length if self._length % 2 else self._length // 2
        spectra.imag[..., ::nyquist, :].zero_()
        return irfft(spectra, self._length, -2)


class _Chunks:
    """Frequency bands, padded into chunks of one size so that one batched product serves all."""

    def __init__(self, edges: Sequence[int], device: torch.device) -> None:
        self._size = size = -(-edges[-1] // (_CHUNKS_PER_BAND * (len(edges) - 1)))
        bands = enumerate(itertools.pairwise(edges))
        chunks = [(band, at, stop) for band, (low, stop) in bands for at in range(low, stop, size)]
        self._bands, firsts, stops = torch.tensor(chunks, device=device).unbind(1)
        offsets = torch.arange(size, device=device)
        self._frequencies = (firsts[:, None] + offsets).minimum(stops[:, None] - 1).flatten()
        self._slots = torch.searchsorted(self._frequencies, torch.arange(edges[-1], device=device))

    def of(self, matrices: Tensor) -> Tensor:
        """Expand (bands, groups, series, series) to (groups, chunks, series, series)."""
        return matrices.movedim(0, 1).index_select(1, self._bands)

    def product(self, x: Tensor, matrices: Tensor) -> Tensor:
        """Multiply (columns, groups, frequencies, series) by each frequency's matrix."""
        padded = x.movedim(0, 2).index_select(1, self._frequencies)
        rows = padded.view(-1, len(x) * self._size, x.shape[-1])
        mixed = rows.bmm(matrices.flatten(0, 1)).view_as(padded)
        return mixed.index_select(1, self._slots).movedim(2, 0)


def _peak_classes(turns: Tensor, peaks: Sequence[float]) -> Tensor:
    """Number each frequency by its nearest peak and its distance from it, or 0 if far from all."""
    if not peaks:
        return torch.zeros_like(turns, dtype=torch.long)
    distances, nearest = (turns[:, None] - turns.new_tensor(peaks)).abs_().min(1)
    rings = torch.bucketize(distances, turns.new_tensor(_PEAK_EDGES))
    return (1 + nearest * len(_PEAK_EDGES) + rings) * (rings < len(_PEAK_EDGES))


def _inverse_root(matrices: Tensor) -> Tensor:
    energies, vectors = torch.linalg.eigh(_factorable(matrices))
    energies = energies.maximum(1e-5 * energies[..., -1:])[..., None, :]
    return ((vectors * energies.rsqrt()) @ vectors.mH).to(matrices.device)


def _cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the upper Cholesky factors, and their inverses."""
    roots = torch.linalg.cholesky_ex(_factorable(matrices), upper=True).L
    identity = torch.eye(roots.shape[-1], dtype=roots.dtype, device=roots.device)
    inverses = torch.linalg.solve_triangular(roots, identity, upper=True)
    return roots.to(matrices.device), inverses.to(matrices.device)


def _factorable(matrices: Tensor) -> Tensor:
    """Move the matrices to the CPU on MPS, which cannot factorise complex ones."""
    return matrices.cpu() if widest_float(matrices.device) == torch.float32 else matrices


def grouped(columns: Tensor, groups: int) -> Tensor:
    return columns.unflatten(1, (groups, -1)).movedim(1, 0).contiguous()


def ungrouped(x: Tensor) -> Tensor:
    return x.movedim(0, 1).flatten(1)

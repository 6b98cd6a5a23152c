"""Periodic convolution, by the FFT."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

import fbtn_core as fbtn
from fbtn_core.extend import NUMPY, Array, backend_of, checked_shape, real_array


class Convolution(fbtn.Operator):
    """x -> kernel * x on a grid that wraps around, as ``scipy.ndimage.convolve(mode="wrap")``.

    Parameters
    ----------
    kernel : array
        Real or complex. Its entry ``length // 2`` along each axis is its centre. With fewer axes
        than x it acts on the leading ones, so on each colour of an image that has them last.
    shape : int or tuple of int
        That of x and of the result.
    """

    def __init__(self, kernel: Any, shape: int | Sequence[int]) -> None:
        grid = checked_shape("shape", shape)
        taps = np.asarray(
            backend_of(kernel).to_host(kernel) if hasattr(kernel, "device") else kernel
        )
        self._is_real = taps.dtype.kind != "c"
        taps = real_array("kernel", taps) if self._is_real else taps
        real_array("kernel", abs(taps))
        if not 0 < taps.ndim <= len(grid):
            raise ValueError(f"the kernel has shape {taps.shape}, which does not fit {grid}")
        self._lengths, self._axes = grid[: taps.ndim], tuple(range(taps.ndim))
        wrapped = np.zeros(self._lengths, taps.dtype)
        places = ((np.arange(k) - k // 2) % n for k, n in zip(taps.shape, grid, strict=False))
        np.add.at(wrapped, np.ix_(*places), taps)
        gain = (scipy.fft.rfftn if self._is_real else scipy.fft.fftn)(wrapped)
        self._gain = gain.reshape(gain.shape + (1,) * (len(grid) - taps.ndim))
        self._gains: dict[Any, tuple[Array, Array]] = {}  # for each device and precision
        norm = float(abs(gain).max())
        super().__init__(self._convolve, self._correlate, grid, grid, taps.dtype, norm, check=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_gains": {}}

    def _convolve(self, x: Array) -> Array:
        return self._filtered(x, 0)

    def _correlate(self, y: Array) -> Array:
        return self._filtered(y, 1)

    def _filtered(self, x: Array, conjugate: int) -> Array:
        backend = backend_of(x)
        xp, fft = backend.xp, scipy.fft if backend is NUMPY else backend.xp.fft
        if self._is_real and xp.isdtype(x.dtype, "complex floating"):
            real, imaginary = (self._filtered(part(x), conjugate) for part in (xp.real, xp.imag))
            return xp.astype(real, x.dtype) + 1j * xp.astype(imaginary, x.dtype)
        there, back = (fft.rfftn, fft.irfftn) if self._is_real else (fft.fftn, fft.ifftn)
        spectrum = there(x, axes=self._axes)
        if (key := (backend, str(spectrum.dtype))) not in self._gains:
            gain = self._gain.astype(key[1].rpartition(".")[2])
            self._gains[key] = backend.from_host(gain), backend.from_host(gain.conj())
        spectrum *= self._gains[key][conjugate]
        return back(spectrum, s=self._lengths, axes=self._axes)

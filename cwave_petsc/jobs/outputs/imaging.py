"""The files that cwave fit, migrate and invert share: wavelets, sections in SEG-Y, and the fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...io.blocks import write_npy
from ...io.segy import section_interval, write_section
from ...io.text.series import write_wavelet
from ...problem.mesh import Mesh
from ...problem.wavelets import SampledWavelet
from ...survey.model_grid import ModelLayout
from .folder import OutputFolder

WAVELET_FILES = ("wavelet.csv", "wavelet.png", "wavelets/shot-*[0-9].csv")


def save_wavelets(
    folder: OutputFolder,
    wavelets: Sequence[SampledWavelet],
    numbers: Sequence[int],
    time_unit: str,
    draws: bool,
) -> None:
    """wavelet.csv is their mean. If they differ, each shot's has a file too."""
    step = min(one.times[1] - one.times[0] for one in wavelets)
    first, last = min(one.times[0] for one in wavelets), max(one.times[-1] for one in wavelets)
    times = step * np.arange(round(first / step), round(last / step) + 1)
    mean = sum((one(times) for one in wavelets), 0 * times) / len(wavelets)
    write_wavelet(folder.path / "wavelet.csv", times, mean, time_unit)
    if any(not np.allclose(one(times), mean, 0, 1e-9 * np.abs(mean).max()) for one in wavelets):
        (folder.path / "wavelets").mkdir(exist_ok=True)
        for number, one in zip(numbers, wavelets, strict=True):
            path = folder.path / f"wavelets/shot-{number}.csv"
            write_wavelet(path, one.times, one(one.times), time_unit)
    if draws:
        from ...plots.imaging import plot_wavelets

        some = [one(times) for one in wavelets[:: len(wavelets) // 30 + 1]]
        folder.save_figures({"wavelet": plot_wavelets(times, some, mean, time_unit)})


def save_section(
    folder: OutputFolder, name: str, mesh: Mesh, layout: ModelLayout, values: np.ndarray, unit: str
) -> None:
    """As .npy and, if its headers can state the depths, as SEG-Y. Each rank writes its box."""
    write_npy(layout.comm, folder.path / f"{name}.npy", mesh.shape, layout.box, values)
    if section_interval(mesh, unit):
        write_section(layout.comm, folder.path / f"{name}.sgy", mesh, layout.box, values, unit)


def skipping_words(skipped: float, traces: float) -> str:
    return f"{skipped:,.0f} of {traces:,.0f} traces are over half a period off"

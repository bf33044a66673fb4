"""Residual histories beside the rates of the paper's theorems."""

import numpy as np
from matplotlib.figure import Figure

from ..schemes.stability import contraction_rates


def plot_residuals(
    histories: dict[str, list[float]], spectrum: tuple[float, float] | None, title: str
) -> Figure:
    figure = Figure(figsize=(9, 5), dpi=120, layout="constrained")
    panel = figure.subplots()
    shown = {
        name: np.array(norms) / norms[0] for name, norms in histories.items() if norms and norms[0]
    }
    for (name, norms), marker in zip(shown.items(), "osD^v<>ph" * len(shown), strict=False):
        panel.semilogy(norms, marker=marker, mfc="none", lw=1, label=name)
    if spectrum and shown and spectrum[0] < spectrum[1]:
        q0, q1 = contraction_rates(spectrum)
        steps, limits = np.arange(max(map(len, shown.values()))), panel.get_ylim()
        panel.semilogy(q0**steps, "k--", lw=1, label=f"$q_0^l$, $q_0$ = {q0:.3g}")
        chebyshev = 2 * q1**steps / (1 + q1 ** (2 * steps))
        panel.semilogy(chebyshev, "k:", lw=1, label=f"$2q_1^l/(1 + q_1^{{2l}})$, $q_1$ = {q1:.3g}")
        panel.set_ylim(limits)
    panel.set(xlabel="iteration $l$", ylabel="residual / first residual", title=title)
    panel.xaxis.get_major_locator().set_params(integer=True)
    if shown:
        panel.legend(fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    return figure

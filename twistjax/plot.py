"""Pictures of results. These need matplotlib, which the `plot` extra installs.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from twistjax._filter.result import FilterResult
from twistjax._inference.learn import LearningInfo
from twistjax._inference.smooth import Smoothed
from twistjax._inference.sweep import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["acceptance", "errors", "ess", "learning", "state", "sweep"]

_Z90 = 1.6449
_DEPTH = 12.0  # of log-likelihood that a surface's colours span


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("tj.plot needs matplotlib: install twistjax[plot].") from None
        ax = pyplot.subplots(figsize=(7, 3.5), layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _expect(result: Any, kinds: Any, source: str) -> None:
    if not isinstance(result, kinds):
        raise TypeError(f"This plot takes the result of {source}, not {type(result).__name__}.")


def _times(times: Any, length: int) -> np.ndarray:
    return np.arange(length) if times is None else np.asarray(times)


def state(
    result: FilterResult | Smoothed,
    observations: Any = None,
    *,
    select: Callable[[Any], Any] | None = None,
    times: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The state's mean and a 90% band, over the data.

    Args:
        result: From `smooth`, or from `particle_filter`, whose band is a normal approximation.
        observations: One number for each time, to draw as points.
        select: `select(x)` picks one number from a state. For a filter it must be a coordinate;
            for paths it may be any function.
        times: The values on the horizontal axis.
        ax: The axes to draw on.
    """
    _expect(result, FilterResult | Smoothed, "particle_filter or smooth")

    def one(x: Any) -> Any:
        leaves = jax.tree.leaves(select(x) if select else x)
        if len(leaves) != 1 or leaves[0].size != 1:
            raise ValueError("Pass `select` to pick one number, such as select=lambda x: x[0].")
        return leaves[0].reshape(())

    if isinstance(result, Smoothed):
        paths = np.asarray(jax.vmap(jax.vmap(one))(result.paths))
        label, mean, band = "smoothed", paths.mean(0), np.quantile(paths, [0.05, 0.95], axis=0)
    else:
        mean, variance = (np.asarray(jax.vmap(one)(a)) for a in (result.mean, result.variance))
        label, band = "filtered", mean + np.outer([-_Z90, _Z90], np.sqrt(variance))
    ax, times = _axes(ax, "time", "state"), _times(times, len(mean))
    if observations is not None:
        ax.plot(times, np.asarray(observations), ".", color="0.35", markersize=4, label="data")
    (line,) = ax.plot(times, mean, label=f"{label} mean, 90% band")
    ax.fill_between(times, band[0], band[1], color=line.get_color(), alpha=0.25, linewidth=0)
    ax.legend()
    return ax


def ess(result: FilterResult, *, times: Any = None, ax: Axes | None = None) -> Axes:
    """A run's effective sample sizes over time: for the likelihood, and for the filtering mean."""
    _expect(result, FilterResult, "particle_filter")
    ax, times = _axes(ax, "time", "effective sample size"), _times(times, len(result.ess))
    ax.plot(times, result.ess, label="ess (likelihood)")
    ax.plot(times, result.filter_ess, linewidth=0.8, label="filter_ess (mean)")
    ax.set_ylim(0, 1.05 * len(result.log_weights))
    ax.legend()
    return ax


def acceptance(result: FilterResult, *, times: Any = None, ax: Axes | None = None) -> Axes:
    """The predicted and realised acceptance rates of a run under `Rejection` or `Partial`."""
    _expect(result, FilterResult, "particle_filter")
    if "acceptance" not in result.diagnostics:
        raise ValueError("Only a run under a Rejection or Partial twist has acceptance rates.")
    ax, times = _axes(ax, "time", "acceptance rate"), _times(times, len(result.ess))
    ax.semilogy(times, result.diagnostics["predicted_acceptance"], label="predicted")
    ax.semilogy(times, result.diagnostics["acceptance"], ".", label="realised")
    ax.legend()
    return ax


def learning(info: LearningInfo, *, times: Any = None, ax: Axes | None = None) -> Axes:
    """The effective sample size of each learning run, and the times that were left untwisted.

    A long series is averaged over about 40 stretches.
    """
    _expect(info, LearningInfo, "learn_twist (its second item)")
    ax, times = _axes(ax, "time", "effective sample size"), _times(times, info.ess.shape[1])
    starts = np.arange(0, len(times), max(len(times) // 40, 1))
    for i, (sizes, value) in enumerate(zip(info.ess, info.log_likelihood, strict=True)):
        name = f"after pass {i}" if i else "untwisted"
        means = [stretch.mean() for stretch in np.split(np.asarray(sizes), starts[1:])]
        ax.plot(times[starts], means, label=f"{name}: log-likelihood {value:.2f}")
    if (failed := times[np.asarray(info.failed[-1])]).size:
        ax.plot(failed, np.zeros(failed.size), "kx", clip_on=False, label="fit failed")
    ax.set_ylim(bottom=0)
    ax.legend()
    return ax


def errors(
    log_likelihoods: Mapping[str, Any], truth: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """Several methods' estimates side by side, each with its median and 95% range.

    Args:
        log_likelihoods: For each method's name, the estimates of many runs.
        truth: The true value, to subtract.
        ax: The axes to draw on.
    """
    ax = _axes(ax, "", "log-likelihood" if truth is None else "error in the log-likelihood")
    labels = []
    for i, (name, values) in enumerate(log_likelihoods.items()):
        values = np.asarray(values, float).ravel() - (0 if truth is None else float(truth))
        finite = values[np.isfinite(values)]
        n_failed = len(values) - len(finite)
        labels.append(f"{name}\n({n_failed} failed)" if n_failed else name)
        ax.plot(i + np.linspace(-0.2, 0.2, len(finite)), finite, ".", markersize=4, alpha=0.4)
        if len(finite):
            low, middle, high = np.quantile(finite, [0.025, 0.5, 0.975])
            ax.errorbar(i, middle, [[middle - low], [high - middle]], fmt="k_", capsize=4)
    if truth is not None:
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_xticks(range(len(labels)), labels)
    ax.set_xlim(-0.5, len(labels) - 0.5)
    return ax


def sweep(result: Sweep, params: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """A likelihood curve with two standard errors, or a surface. Crosses mark unreliable points.

    Args:
        result: From `sweep`.
        params: The values of the one or two parameters that varied, by name.
        ax: The axes to draw on.
    """
    _expect(result, Sweep, "sweep")
    values, doubtful = np.asarray(result.log_likelihood, float), ~np.asarray(result.reliable)
    names, columns = list(params), [np.asarray(a) for a in params.values()]
    if [a.shape for a in columns] not in ([values.shape], [values.shape] * 2):
        raise ValueError("`params` must name one or two parameters, with a number for each point.")
    x, y = columns[0], columns[1] if len(columns) == 2 else values
    ax = _axes(ax, names[0], names[1] if len(columns) == 2 else "log-likelihood")
    if len(columns) == 1:
        order, error = np.argsort(x), 2 * np.asarray(result.standard_error)
        ax.errorbar(x[order], y[order], error[order], fmt=".-")
    else:
        finite = np.isfinite(values)
        best = np.argmax(np.where(finite, values, -np.inf))
        depth = np.maximum(values[finite] - values[best], -4 * _DEPTH)
        levels = np.linspace(-_DEPTH, 0, 13)
        surface = ax.tricontourf(x[finite], y[finite], depth, levels=levels, extend="min")
        ax.figure.colorbar(surface, ax=ax, label=f"log-likelihood (best: {values[best]:.2f})")
        ax.plot(x[best], y[best], "k*")
    ax.plot(x[doubtful], y[doubtful], "x", color="crimson")
    return ax

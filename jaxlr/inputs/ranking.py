"""Fit several families to a sample, rank them by AIC, and warn of poor fits and doubtful data."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from statistics import NormalDist

import jax
import numpy as np

from jaxlr.errors import InputError, shorten, unknown
from jaxlr.inputs.empirical import SurvivalCurve, band, distances, survival_curve
from jaxlr.inputs.families import FAMILIES, Family
from jaxlr.inputs.fits import Fit, Fits
from jaxlr.inputs.maximum_likelihood import ZEROS, fit_family, outside, survival
from jaxlr.inputs.sample import Sample

_FEW = 20
_CLEAR_LEAD = 10
# The 1% critical value of the Kolmogorov-Smirnov test, which is conservative for a law fitted to the same data.
_KS_CRITICAL = 1.63
_MOST_SERIAL_SCORE = 4


def rank(sample: Sample, family: str | Iterable[str] | None) -> Fits:
    """A named family that cannot be fitted is an error. A default one is left out, with a warning."""
    families = _named_families(family) if family is not None else _default_families(sample)
    fits, left_out = [], {}
    with jax.enable_x64(True):
        for candidate in families:
            try:
                fits.append(fit_family(candidate, sample))
            except InputError as error:
                if family is not None:
                    raise sample.error(str(error)) from None
                left_out.setdefault(str(error), []).append(candidate.name)
        if not fits:
            raise sample.error(next(iter(left_out)))
        about_data = [*sample.warnings, *_data_warnings(sample)]
        curve = survival_curve(sample)
        fits = [fit.warned(*about_data, *_fit_warnings(fit, sample)) for fit in sorted(fits, key=lambda fit: fit.aic)]
        fits = [_tested(fit, sample, curve, warns=fit is fits[0]) for fit in fits]
        fits[0] = fits[0].warned(*_narrow_lead(fits))
    omissions = [f"Left out {', '.join(names)}: {cause}" for cause, names in left_out.items()]
    return Fits(fits, [*fits[0].warnings, *omissions], sample)


def _named_families(family: str | Iterable[str]) -> list[Family]:
    names = [family] if isinstance(family, str) or not isinstance(family, Iterable) else list(family)
    for name in names or [""]:
        if str(name).strip().lower() not in FAMILIES:
            raise InputError(f"cannot fit it: {unknown('family', name, FAMILIES)}")
    families = list(dict.fromkeys(FAMILIES[name.strip().lower()] for name in names))
    if len({found.law.continuous for found in families}) > 1:
        raise InputError(
            f"{shorten(', '.join(names))}: densities and probabilities cannot be ranked together. "
            "Name continuous families or discrete ones."
        )
    return families


def _default_families(sample: Sample) -> list[Family]:
    remedy = "Correct it or, if these are not durations, name a family such as normal or poisson."
    sample.require(sample.values >= 0, f"is not positive, as a duration must be. {remedy}")
    zeros = outside(lambda x: x > 0, sample)
    sample.require(
        ~zeros, f"is not positive, as a duration must be. {ZEROS} For counts, name a family such as poisson."
    )
    # With few failures, a law that starts right at the first of them would win undeservedly.
    allowed = (family for family in FAMILIES.values() if not (family.support_ends and len(sample.censored)))
    return [family for family in allowed if family.law.continuous]


def _data_warnings(sample: Sample) -> Iterable[str]:
    if (count := sample.failures) < _FEW:
        seen = f"{count} values were" if count > 1 else "1 value was"
        how = "to end" if sample.bounded.any() else "in full"
        yield f"Only {seen} seen {how}, so the standard errors and intervals are rough."
    if (sample.counts > 1).any():
        return
    # A sorted file says nothing of the order in which its values came.
    steps = np.diff(sample.values)
    if count >= _FEW and min((steps > 0).sum(), (steps < 0).sum()) > 0.1 * np.count_nonzero(steps):
        ordered = np.sort(sample.values)
        ranks = np.searchsorted(ordered, sample.values) + np.searchsorted(ordered, sample.values, "right")
        ranks = ranks - ranks.mean()
        if abs(correlation := ranks[1:] @ ranks[:-1] / (ranks @ ranks)) > _MOST_SERIAL_SCORE / math.sqrt(len(ranks)):
            yield (
                f"Neighbouring values are correlated ({correlation:.2f}), but the fit takes them as independent. "
                "If the rate changes over time, fit each period on its own."
            )


def _fit_warnings(fit: Fit, sample: Sample) -> Iterable[str]:
    if fit.edges:
        yield (
            f"The {fit.family} fit is not asymptotically normal in {' and '.join(fit.edges)}: an end of the support "
            "lies beyond the most extreme value, so its error is one-sided. Use the intervals, not the standard errors."
        )
    negative = NormalDist(*fit.parameters.values()).cdf(0) if fit.family == "normal" else 0
    if negative > 1e-6 and sample.highest.min() > 0 <= sample.values.min():
        yield f"The normal fit is negative with probability {negative:.2g}. For durations, choose another family."


def _narrow_lead(fits: list[Fit]) -> Iterable[str]:
    rival = next((fit for fit in fits if not fit.edges), None)
    if fits[0].edges and rival and rival.aic - fits[0].aic < _CLEAR_LEAD:
        yield (
            f"AIC flatters a law whose support is fitted, and the {fits[0].family} leads by only "
            f"{rival.aic - fits[0].aic:.1f}. Consider the {rival.family}."
        )


def _tested(fit: Fit, sample: Sample, curve: SurvivalCurve, *, warns: bool) -> Fit:
    """Add the Kolmogorov-Smirnov distance, as the best of several families may still be a poor one."""
    assert fit.law is not None
    gaps = distances(sample, curve, functools.partial(survival, fit.law), continuous=fit.law.continuous)
    fit = dataclasses.replace(fit, ks_distance=float(gaps.max()))
    # With censoring, the band rests on a variance that few failures cannot estimate.
    has_band = sample.observed.all() or sample.failures >= _FEW
    if warns and has_band and (gaps > _KS_CRITICAL * band(curve, sample.size())).any():
        return fit.warned(
            f"The {fit.family} law does not describe these data: its distribution function is off by up to "
            f"{gaps.max():.2f}. The standard errors leave that out. Plot the fit, and try other families."
        )
    return fit

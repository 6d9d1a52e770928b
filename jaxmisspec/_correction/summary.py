"""A correction in words. Each sentence claims only what the fit has shown."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.special

from .._base import tables
from .._base.status import StatusCode
from .._data.records import failure
from .._innovations.jacobians import NOISES
from .._residuals import objectives
from .._residuals.directions import sharing_of
from .._residuals.findings import direction

if TYPE_CHECKING:
    from .correction import Correction

LEVEL = 0.05
# Two noises are tested at once.
_NOTABLE_NOISE_SCORE = 2.5
_MOST_NAMED = 6
_MINIMA_SHOWN = 3
# On a χ² scale: the data do not rule out a minimum that is this close to the best.
_CLOSE_GAP = 4


def _table(fit: "Correction") -> str:
    rows, unidentified = [], fit.unidentified
    for name, given, value, _, stderr, lower, upper in zip(fit.names, *fit._columns().values(), strict=True):
        if stderr == 0:
            rows.append([name, given, value, "-", "as given"])
        elif np.isfinite(stderr):
            rows.append([name, given, value, f"{stderr:.3g}", f"{lower:.5g} to {upper:.5g}"])
        else:
            rows.append([name, given, value, "-", "unidentified" if name in unidentified else "-"])
    header = [
        "parameter",
        "given",
        "corrected" if fit.converged else "last tried",
        "std. error",
        "95% interval",
    ]
    if fit._verdict.hidden.any():
        header.append("without outliers")
        values, stderr = (np.asarray(column) for column in fit._verdict.rest.of_parameters)
        rows = [[*row, f"{values[i]:.5g} ± {stderr[i]:.3g}"] for row, i in zip(rows, fit._free, strict=True)]
    return tables.table(header, rows)


def _blame(fit: "Correction") -> str | None:
    """Which given values were wrong. All are judged at once, so that right ones are blamed at the level."""
    rest = fit._verdict.rest
    values, stderr, given = (np.asarray(a)[list(fit._free)] for a in (*rest.of_parameters, fit._given))
    # Under heavy tails the standard errors are themselves loose.
    level = LEVEL / (4 if fit._verdict.whole.test.has_heavy_tails else 1)
    is_wrong = np.abs(given - values) > -scipy.special.ndtri(level / 2 / len(given)) * stderr
    names = fit.names
    wrong = [f"{names[i]} was {direction(given[i] - values[i])}" for i in np.flatnonzero(is_wrong)]
    if len(wrong) > _MOST_NAMED:
        wrong[_MOST_NAMED - 1 :] = [f"{len(wrong) - _MOST_NAMED + 1:,} others were off"]
    if wrong:
        return f"As given, {tables.listing(wrong)}."
    return None if fit.unidentified else "No given value is clearly off."


def _wrong_noise(fit: "Correction") -> str | None:
    """A fixed noise level, if it is notable and would leave little else to explain."""
    rest = fit._verdict.rest
    scores = np.asarray(rest.noise_scores)
    noise = int(np.argmax(np.abs(scores)))
    if abs(scores[noise]) >= _NOTABLE_NOISE_SCORE and (on_law := fit._verdict.on_law(noise)):
        return f"{on_law} The corrected values may only be making up for it."
    if abs(scores[noise]) < _NOTABLE_NOISE_SCORE or not rest.test.is_explained_by(scores[noise]):
        return None
    if fit._verdict.whole.test.has_heavy_tails and not fit._verdict.faults_dynamics(LEVEL):
        return None
    return (
        f"A noise level that was held fixed looks wrong: {NOISES[noise]} is {direction(scores[noise])}. The "
        "corrected values may only be making up for it. Make its variance a free parameter."
    )


def _structure(fit: "Correction") -> list[str | None]:
    if objectives.BY_NAME[fit.objective].runs_free:
        return ["The structure was not tested: a free run's errors are not white even if the model is right."]
    if fit.degrees_of_freedom == 0:
        return ["The structure was not tested: that needs more rows or lags than the free parameters use up."]
    p_text, verdict = tables.p_text(fit.p_value), fit._verdict
    if fit.p_value >= LEVEL:
        return [f"The structure test passes ({p_text}): the residuals now look white."]
    rejection, tails = f"The structure test rejects the model ({p_text}).", verdict.on_tails(fit.labels)
    if verdict.is_masked:
        return [
            rejection,
            tails,
            "They bend the fit and hide all else, so do not rely on these values. Try `diagnose`.",
        ]
    without = "Without them, the" if verdict.hidden.any() else "The"
    seen = verdict.on_patterns(fit.labels, LEVEL)
    if seen and not verdict.rest.test.p_of_dynamics < LEVEL:
        advice = (
            "These values are a compromise, and their intervals may mislead. `diagnose` looks for the term."
        )
        return [rejection, tails, seen, advice]
    if not verdict.faults_dynamics(LEVEL) and tails:
        return [rejection, tails, f"{without} residuals show no other fault. `diagnose` looks further."]
    return [
        rejection,
        tails,
        seen,
        f"{without} residuals are not white at this fit. The model may lack a term, or more `starts` may "
        "find a better fit. These values are a compromise, and their intervals are too narrow. `diagnose` "
        "looks for the missing term.",
    ]


def _own_bias(fit: "Correction") -> str | None:
    sharing, readings = sharing_of(fit._layout, fit._free), np.sum(~np.isnan(fit._verdict.whole.standardized))
    # Each own parameter takes up one reading's worth of noise, and a variance has an error of √(2 /
    # readings).
    if sharing is None or not len(sharing.places.shared) or sharing.places.own.size**2 < readings / 2:
        return None
    return (
        f"The records' own parameters take up {sharing.places.own.size / readings:.1%} of the noise. That "
        "biases shared variances and time constants by about as much, which their errors do not show. An own "
        'start or offset has no such cost as a state with initial_cov="diffuse".'
    )


def _lopsided(fit: "Correction") -> str | None:
    columns, bounds = fit._columns(), fit._layout.limits[:, list(fit._free)].astype(fit._values.dtype)
    crosses = np.isfinite(columns["stderr"]) & (
        (columns["lower"] <= bounds[0]) | (columns["upper"] >= bounds[1])
    )
    names = [name for name, flag in zip(fit.names, crosses, strict=True) if flag]
    if not names or objectives.BY_NAME[fit.objective].runs_free:
        return None
    return f"The interval of {tables.listing(names[:_MOST_NAMED])} crosses a bound: use `profile`."


def _other_minima(fit: "Correction") -> str | None:
    if fit._ends is None:
        return None
    stderr, values = (np.asarray(column)[list(fit._free)] for column in (fit._stderr, fit._values))
    (best, *others), has_failed = fit._ends.minima(stderr), ~np.asarray(fit._ends.converged)
    words = [f"{best.starts} of {len(has_failed)} starts reached this minimum."]
    for other in others[:_MINIMA_SHOWN]:
        most = int(np.argmax(np.abs(other.params - values) / np.where(stderr > 0, stderr, np.inf)))
        words.append(
            f"{other.starts} reached one with {fit.names[most]} = {other.params[most]:.4g}, worse by "
            f"{other.gap:.3g} on a χ² scale"
            + (", which the data do not rule out." if other.gap < _CLOSE_GAP else ".")
        )
    if rest := others[_MINIMA_SHOWN:]:
        words.append(f"{sum(one.starts for one in rest)} reached {len(rest)} worse ones: see `minima`.")
    if has_failed.any():
        is_lower = np.any(np.asarray(fit._ends.gaps)[has_failed] < -1)
        words.append(
            f"{has_failed.sum()} did not converge"
            + (", though some got lower than this." if is_lower else ".")
        )
    if best.starts == 1:
        words.append("More starts may find a better one.")
    return " ".join(words)


def _verdicts(fit: "Correction") -> list[str | None]:
    verdicts: list[str | None] = []
    if fit.unidentified:
        verdicts.append(
            f"The data cannot fix {tables.listing(fit.unidentified)}: the effect of each is absent, or "
            "trades off against another's. Freeze one with `free=`, or give it a `prior_sd`."
        )
    if fit.at_bound:
        verdicts.append(f"At a bound: {tables.listing(fit.at_bound)}. {StatusCode.AT_BOUND.message}")
    is_consistent = objectives.BY_NAME[fit.objective].is_consistent
    caveat = (
        f'The "{fit.objective}" objective can have its minimum far from the true values, or have none, and '
        'standard errors do not show that. Compare with objective="whiteness".'
    )
    if not fit.converged:
        return [
            f"The fit did not converge. {failure(fit.status, fit.labels)}",
            fit._verdict.on_codes and f"Some readings lie far from all others. {fit._verdict.on_codes}",
            *verdicts,
            None if is_consistent else caveat,
        ]
    if fit.status.code > StatusCode.UNIDENTIFIED:
        verdicts.append(str(fit.status))
    if fit._fell_back:
        verdicts.append("The moments led the fit astray, so it was made again by the likelihood alone.")
    if not is_consistent:
        return [*verdicts, f"{caveat} Structure test: {tables.p_text(fit.p_value)}."]
    if objectives.BY_NAME[fit.objective].runs_free:
        verdicts.append(
            "An observation noise that is free now measures the free run's error, not the sensor's."
        )
    elif not fit._verdict.is_masked:
        verdicts.append(_wrong_noise(fit) or _blame(fit))
    structure = " ".join(filter(None, _structure(fit)))
    return [
        *verdicts,
        structure,
        *fit._verdict.remarks(fit.labels),
        _own_bias(fit),
        _lopsided(fit),
        _other_minima(fit),
    ]


def describe(fit: "Correction") -> str:
    heading = f'Fit by the "{fit.objective}" objective, in {int(fit.steps)} steps.'
    return "\n\n".join([heading, _table(fit), "\n".join(map(tables.paragraph, filter(None, _verdicts(fit))))])

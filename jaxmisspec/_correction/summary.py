"""A correction in words. Each sentence claims only what the fit has shown."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.special

from .._base import tables
from .._base.status import StatusCode
from .._residuals import objectives
from .._residuals.sensitivity import NOISES
from .._residuals.verdict import direction

if TYPE_CHECKING:
    from .correction import Correction

LEVEL = 0.05
# Two noises are tested at once.
_NOTABLE_NOISE_SCORE = 2.5


def _table(fit: "Correction") -> str:
    rows, unidentified = [], fit.unidentified
    for name, given, value, _, stderr, lower, upper in zip(fit.names, *fit._columns().values(), strict=True):
        if np.isfinite(stderr):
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
    wrong = [f"{fit.names[i]} was {direction(given[i] - values[i])}" for i in np.flatnonzero(is_wrong)]
    if wrong:
        return f"As given, {tables.listing(wrong)}."
    return None if fit.unidentified else "No given value is clearly off."


def _wrong_noise(fit: "Correction") -> str | None:
    """A fixed noise level, if it is notable and would leave little else to explain."""
    rest = fit._verdict.rest
    scores = np.asarray(rest.noise_scores)
    noise = int(np.argmax(np.abs(scores)))
    if abs(scores[noise]) < _NOTABLE_NOISE_SCORE or not rest.test.is_explained_by(scores[noise]):
        return None
    if fit._verdict.whole.test.has_heavy_tails and not fit._verdict.faults_dynamics(LEVEL):
        return None
    return (
        f"A noise level that was held fixed looks wrong: {NOISES[noise]} is {direction(scores[noise])}. The "
        "corrected values may only be making up for it. Make its variance a free parameter."
    )


def _structure(fit: "Correction") -> list[str | None]:
    if fit.degrees_of_freedom == 0:
        return ["There is no structure test: the free parameters use up every moment. Use more lags."]
    p_text, verdict = tables.p_text(fit.p_value), fit._verdict
    if fit.p_value >= LEVEL:
        return [f"The structure test passes ({p_text}): the residuals now look white."]
    rejection, tails = f"The structure test rejects the model ({p_text}).", verdict.on_tails(fit.labels)
    if verdict.is_masked:
        return [rejection, tails, "They bend the fit and hide all else, so do not rely on these values."]
    without = "Without them, the" if verdict.hidden.any() else "The"
    if not verdict.faults_dynamics(LEVEL):
        return [rejection, tails, f"{without} residuals look white in all other ways."]
    return [
        rejection,
        tails,
        f"{without} residuals are not white at this fit. The model may lack a term, or another start may "
        "find a better fit. These values are a compromise, and their intervals are too narrow.",
    ]


def _verdicts(fit: "Correction") -> list[str | None]:
    verdicts: list[str | None] = []
    if fit.unidentified:
        verdicts.append(
            f"The data cannot fix {tables.listing(fit.unidentified)}: the effect of each is absent, or "
            "trades off against another's. Freeze one with `free=`, or give it a `prior_sd`."
        )
    if fit.at_bound:
        verdicts.append(f"At a bound: {tables.listing(fit.at_bound)}. {StatusCode.AT_BOUND.message}")
    is_consistent = objectives.named(fit.objective).is_consistent
    caveat = (
        f'The "{fit.objective}" objective can have its minimum far from the true values, or have none, and '
        'standard errors do not show that. Compare with objective="whiteness".'
    )
    if not fit.converged:
        return [f"The fit did not converge. {fit.status}", *verdicts, None if is_consistent else caveat]
    if fit.status.code == StatusCode.LOW_PRECISION:
        verdicts.append(str(fit.status))
    if fit._fell_back:
        verdicts.append("The moments led the fit astray, so it was made again by the likelihood alone.")
    if not is_consistent:
        return [*verdicts, f"{caveat} Structure test: {tables.p_text(fit.p_value)}."]
    blame = None if fit._verdict.is_masked else _wrong_noise(fit) or _blame(fit)
    return [*verdicts, blame, " ".join(filter(None, _structure(fit)))]


def describe(fit: "Correction") -> str:
    heading = f'Fit by the "{fit.objective}" objective, in {int(fit.steps)} steps.'
    return "\n\n".join([heading, _table(fit), "\n".join(map(tables.paragraph, filter(None, _verdicts(fit))))])

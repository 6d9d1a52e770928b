"""The tables, in Markdown."""

import numpy as np

import jaxmisspec as jm


def markdown(header, rows):
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows))


def _small(value, digits=2):
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def _printed(mean, mse):
    return f"{mean:g}" + ("" if mse is None else f"; {_small(mse)}")


def _estimate(study, name):
    if study.failed == study.replications:
        return "none"
    mean = f"{study.mean[name]:#.4g}"
    if study.replications == 1:
        return f"{mean} ± {_small(study.stderr[name][0], 1)}" if np.isfinite(study.stderr[name][0]) else mean
    error = study.mse_stderr[name]
    return f"{mean}; {_small(study.mse[name])}" + (f" ± {_small(error, 1)}" if np.isfinite(error) else "")


def _remarks(result):
    study, codes = result.study, result.study.status.code
    counts = {
        "failed": study.failed,
        "at a bound": np.sum(codes == jm.StatusCode.AT_BOUND),
        "unidentified": np.sum(codes == jm.StatusCode.UNIDENTIFIED),
    }
    return ", ".join([f"{result.seconds:.2g} s", *(f"{n} {what}" for what, n in counts.items() if n)])


def table_text(table, results):
    lines = []
    for row in table.rows:
        ours = [results[row.experiment, estimator] for estimator in table.estimators]
        remarks = [f"{row.seconds:g} s" if row.seconds else ""] * len(row.printed) + [*map(_remarks, ours)]
        names = [name for name, _ in row.experiment.start]
        for name in names:
            cells = [_printed(*column[name]) for column in row.printed]
            cells += [_estimate(result.study, name) for result in ours]
            if len(names) == 1:
                cells = [f"{a} ({b})" if b else a for a, b in zip(cells, remarks, strict=True)]
            lines.append([row.label or name, *cells])
        if len(names) > 1:
            lines.append(["time", *remarks])
    header = ["", *table.printed_titles, *(estimator.title for estimator in table.estimators)]
    count = table.rows[0].experiment.replications
    size = "one series" if count == 1 else f"{count} replications"
    return f"### Table {table.number}. {table.title}, {size}\n\n{markdown(header, lines)}"

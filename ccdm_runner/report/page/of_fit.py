"""The page of a fit, and that of several fits."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ccdm_runner.report import overview
from ccdm_runner.report.evidence import ranked, ranking_doubts, ranking_table
from ccdm_runner.report.fit_table import parameter_cells, read_parameters
from ccdm_runner.report.formats import evidence_text
from ccdm_runner.report.page.content import Conclusion, Content, Picture, Table, counted
from ccdm_runner.report.page.of_run import states_table
from ccdm_runner.report.page.sources import about_sources
from ccdm_runner.store.files import plain_text
from ccdm_runner.store.fit_folder import StoredFit
from ccdm_runner.store.run_folder import READING

# Of many fits, only so many of the best have their parameters listed.
MOST_LISTED = 6
MEANINGS = {
    "sd": "sd is the standard deviation.",
    "q05": "The parameter lies between q05 and q95 with a probability of 90%.",
    "mc_error": "mc_error is the error of the mean that comes from the fit's own random draws.",
    "best": "best is the value in the run of highest posterior density.",
    "learned": "learned is the share of the prior's variance that the data have removed.",
}
EVIDENCE = "The evidence is the density of the data under a model and its priors. It compares fits to the same data."
FIGURES = {
    "fit.png": "The fitted model and the data. About nine values in ten should lie in the band.",
    "residuals.png": "The residuals. If the model fits, they show no pattern.",
    "posterior.png": "The parameters. A posterior that looks like its prior is only an assumption.",
}
MISFIT = Conclusion(
    "bad",
    "The model does not fit the data.",
    [
        "Its residuals contradict it, so the estimates may be biased and their intervals too narrow. "
        "The warnings say how. Mend the model or its noise, and fit again."
    ],
)
SHORTFALLS = {
    "approximate": Conclusion(
        "doubtful",
        "The fit is only approximate.",
        ["The warnings say how far off it may be. Raise runs to go on with it."],
    ),
    "unconverged": Conclusion(
        "bad", "The fit did not converge.", ["Do not rely on its numbers. The warnings say why, and what to try."]
    ),
}
UNFINISHED = Conclusion("bad", "The fit is unfinished.", ["To go on with it, repeat its command with the same out."])


def of_fit(fit: StoredFit, scratch: Path) -> Content:
    """A figure that the fit did not draw is drawn in `scratch`, where its tables allow that."""
    tables = _parameters(fit, "Parameters")
    # With several series, the last row is only that of the last one.
    for title, name in {"The last estimate": "estimate.csv", "The end of the forecast": "forecast.csv"}.items():
        tables += states_table(title, fit.path_of(name), fit.has(name) and not fit.content["settings"].get("by"))
    own = Content(_conclusions(fit), fit.messages, tables, _pictures(fit, scratch), versions=[fit.content["version"]])
    return own + _sources(fit)


def of_fits(fits: Sequence[StoredFit], scratch: Path) -> Content:
    records, by_folder = ranked(fits), {str(fit.folder): fit for fit in fits}
    ordered = [by_folder[record["fit"]] for record in records] + [fit for fit in fits if not fit.summary]
    content = Content(warnings=ranking_doubts(records), versions=[fit.content["version"] for fit in fits])
    for record in (record for record in records if record["rank"] == 1):
        rivals = sum(other["data_set"] == record["data_set"] and bool(other["rank"]) for other in records)
        if rivals > 1:
            headline = f"Of {rivals} converged fits to {record['observation']}, {record['fit']} has the most evidence."
            detail = (
                f"If one of them is right and all were equally likely, its probability is {record['probability']:.3f}."
            )
            content.conclusions.append(Conclusion("doubtful" if content.warnings else "good", headline, [detail]))
    if records:
        content.tables.append(Table("Ranking", ranking_table(records), EVIDENCE, "evidence.csv"))
    for fit in ordered:
        doubts = [one for one in _conclusions(fit) if one.tone != "good"]
        content.conclusions += [one.about(fit.folder) for one in doubts]
        content.warnings += [f"In {fit.folder}: {message}" for message in fit.messages]
        content += _sources(fit)
    for fit in ordered[:MOST_LISTED]:
        content.tables += _parameters(fit, f"Parameters of {fit.folder}")
    content.pictures += [
        one._replace(caption=f"{ordered[0].folder}: {one.caption}") for one in _pictures(ordered[0], scratch)
    ]
    content.conclusions = content.conclusions or [Conclusion("good", f"All {len(fits)} fits converged.")]
    return content


def _conclusions(fit: StoredFit) -> list[Conclusion]:
    if not (summary := fit.summary):
        return [UNFINISHED]
    facts = (
        f"Its draws are worth {summary['effective_draws']:.0f} independent ones, from {summary['runs']} runs. "
        f"The log evidence is {evidence_text(summary['log_evidence'], summary['log_evidence_se'])}."
    )
    if shortfall := SHORTFALLS.get(summary["status"]):
        sampling = shortfall._replace(details=[*shortfall.details, facts])
    elif fit.contradicts_data:
        sampling = Conclusion("doubtful", "The fit converged, which does not make the model right.", [facts])
    elif fit.messages:
        sampling = Conclusion(
            "doubtful", f"The fit converged, but with {counted(len(fit.messages), 'warning')}.", [facts]
        )
    elif summary.get("fits_data"):
        sampling = Conclusion("good", "The fit converged, and its residuals do not contradict the model.", [facts])
    else:
        sampling = Conclusion("good", "The fit converged.", [facts, "Its residuals were not tested."])
    return [MISFIT] * fit.contradicts_data + [sampling]


def _parameters(fit: StoredFit, title: str) -> list[Table]:
    path = fit.path_of("parameters.csv")
    if not fit.has("parameters.csv") or (table := read_parameters(path)) is None or not len(table):
        return []
    note = " ".join(meaning for column, meaning in MEANINGS.items() if column in table)
    fixed = [f"{name} = {value}" for name, value in fit.content["settings"]["parameters"].items() if value is not None]
    return [Table(title, parameter_cells(table), note + f" Fixed: {', '.join(fixed)}." * bool(fixed), path.name)]


def _sources(fit: StoredFit) -> Content:
    predicted = fit.path_of("predicted.csv") if fit.has("predicted.csv") else None
    return about_sources(fit.content["settings"], fit.content.get(READING, ()), predicted)


def _pictures(fit: StoredFit, scratch: Path) -> list[Picture]:
    paths = {name: fit.path_of(name) for name in FIGURES if fit.has(name)}
    if "fit.png" not in paths and fit.has("predicted.csv"):
        # The tables may have been edited since, or have dates that only a climate model's calendar knows.
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            _draw_from_tables(fit, scratch / "fit.png")
            paths["fit.png"] = scratch / "fit.png"
    return [Picture(paths[name], caption) for name, caption in FIGURES.items() if name in paths]


def _draw_from_tables(fit: StoredFit, path: Path) -> None:
    def table(name: str) -> pd.DataFrame | None:
        if not fit.has(f"{name}.csv"):
            return None
        return overview.with_dates(
            pd.read_csv(fit.path_of(f"{name}.csv"), converters={0: plain_text}).rename(columns=plain_text)
        )

    title, predicted = "The fitted model and the data", table("predicted")
    assert predicted is not None
    if by := fit.content["settings"].get("by"):
        each = list(predicted.groupby(predicted.columns[0], sort=False))
        shown = {f"{by} {label}": (rows, None) for label, rows in each[: overview.MOST_SERIES]}
        overview.draw_each_series(
            shown, title + f" ({len(shown)} of {len(each)} series)" * (len(shown) < len(each)), path
        )
    else:
        others = map(table, ("smoothed", "forecast", "forecast_predicted"))
        overview.draw_series(overview.Tables(predicted[["time"]], table("estimate"), predicted, *others), title, path)

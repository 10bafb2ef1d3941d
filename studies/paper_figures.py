"""The paper's six figures, for seed 0."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.image import AxesImage

from ccdm_runner.arrays import Array
from ccdm_runner.report.style import BLUE, GREEN, ORANGE, VERMILION, figure, shared_legend
from ccdm_runner.store.run_folder import ENSEMBLES, StoredRun
from studies.common import PAPER_FILTERS, Study, reference_of

EDGES = np.linspace(-25, 25, 51)
#: A colour map, and the values at its ends.
STATE_SCALE, OBSERVED_SCALE, ERROR_SCALE = ("RdBu_r", -12, 12), ("PuOr_r", -3, 3), ("Greys", 0, 8)


def figures(study: Study) -> None:
    def first_seed(name: str, keys: str) -> list[StoredRun]:
        runs = study.runs(
            f"figures/{name}", f"{keys} filter=ccdm,enkf,sir filter.sampler={study.sampler} estimate=true"
        )
        return [run for run in runs if run.config["seed"] == 0]

    l63 = {
        (run.config["filter"]["name"], run.config["N"]): run
        for run in first_seed("l63", "system=l63 N=50,500 ensembles=true")
    }
    _densities(study, l63)
    _one_update(study, [l63[name, 500] for name in PAPER_FILTERS], 2 if study.tiny else 60)
    cycles = slice(0, 4) if study.tiny else slice(299, 400)
    for number, d in ((3, 10), (5, 20)):
        runs = first_seed(f"l96_d{d}", f"system=l96 d={d} N=100")
        _heat_maps(study, f"{number}_l96_d{d}_fields", runs, cycles)
        _first_state(study, f"{number + 1}_l96_d{d}_x1", runs, cycles)


def _field(run: StoredRun, table: str, suffix: str) -> Array:
    frame = run.table(table)
    assert frame is not None
    return frame.filter(regex=f"_{suffix}$").to_numpy()


def _densities(study: Study, runs: dict[tuple[str, int], StoredRun]) -> None:
    def draw(axes: Axes, title: str, shares: list[Array]) -> QuadMesh:
        axes.set(title=title)
        return axes.pcolormesh(np.arange(len(shares) + 1) + 0.5, EDGES, np.transpose(shares), cmap="Greys", vmax=0.5)

    reference = reference_of(runs["ccdm", 50], "sir")
    with figure(study.figure("1_l63_densities"), 9, 8) as drawing:
        top, *rows = drawing.subplots(4, 2, sharex=True, sharey=True)
        shares = [np.histogram(cells.points[:, 0], EDGES, weights=cells.masses)[0] for cells in reference]
        image = draw(top[0], "reference", shares)
        top[1].set_axis_off()
        drawing.colorbar(image, top[1].inset_axes((0, 0, 0.04, 1)), label="density of x₁", extend="max")
        for row, name in zip(rows, PAPER_FILTERS, strict=True):
            for axes, size in zip(row, (50, 500), strict=True):
                after = np.load(runs[name, size].folder / ENSEMBLES)["after"]
                draw(axes, f"{name}, N={size}", [np.histogram(members[:, 0], EDGES)[0] / size for members in after])
        drawing.supxlabel("cycle")
        drawing.supylabel("x₁")


def _one_update(study: Study, runs: list[StoredRun], cycle: int) -> None:
    with figure(study.figure("2_l63_update"), 9, 3.6) as drawing:
        for axes, run in zip(drawing.subplots(1, 3, sharex=True, sharey=True), runs, strict=True):
            stored = np.load(run.folder / ENSEMBLES)
            axes.plot(
                *stored["before"][cycle - 1].T[::2],
                "o",
                color=ORANGE,
                markerfacecolor="none",
                markersize=4,
                label="before",
            )
            axes.plot(*stored["after"][cycle - 1].T[::2], ".", color=BLUE, markersize=3, label="after")
            axes.axhline(
                _field(run, "predicted", "observed")[cycle - 1, 0], color="black", linewidth=0.8, label="observation"
            )
            axes.plot(
                *_field(run, "estimate", "true")[cycle - 1, ::2],
                "X",
                color=VERMILION,
                markeredgecolor="black",
                label="truth",
            )
            axes.set(title=f"{run.config['filter']['name']}, cycle {cycle}", xlabel="x₁", ylabel="x₃")
        shared_legend(drawing)


def _heat_maps(study: Study, name: str, runs: list[StoredRun], cycles: slice) -> None:
    def draw(axes: Axes, title: str, values: Array, colours: str, low: float, high: float) -> AxesImage:
        shown = values[cycles].T
        extent = cycles.start + 0.5, cycles.start + shown.shape[1] + 0.5, 0.5, len(shown) + 0.5
        axes.set(title=title, yticks=[1, len(shown) // 2, len(shown)])
        return axes.imshow(shown, colours, vmin=low, vmax=high, aspect="auto", origin="lower", extent=extent)

    with figure(study.figure(name), 9.5, 7.2) as drawing:
        top, means, errors, spreads = drawing.subplots(4, 3, sharex=True, sharey=True)
        truth = _field(runs[0], "estimate", "true")
        draw(top[0], "truth", truth, *STATE_SCALE)
        observed = draw(top[1], "observations of arctan x", _field(runs[0], "predicted", "observed"), *OBSERVED_SCALE)
        top[2].set_axis_off()
        drawing.colorbar(observed, top[2].inset_axes((0, 0, 0.05, 1)))
        for column, run in enumerate(runs):
            filter, mean = run.config["filter"]["name"], _field(run, "estimate", "mean")
            state = draw(means[column], f"{filter}: mean", mean, *STATE_SCALE)
            draw(errors[column], f"{filter}: size of the error", np.abs(mean - truth), *ERROR_SCALE)
            error = draw(spreads[column], f"{filter}: spread", _field(run, "estimate", "sd"), *ERROR_SCALE)
        drawing.colorbar(state, ax=[*top, *means], label="truth and mean")
        drawing.colorbar(error, ax=[*errors, *spreads], label="error and spread", extend="max")
        drawing.supxlabel("cycle")
        drawing.supylabel("component")


def _first_state(study: Study, name: str, runs: list[StoredRun], cycles: slice) -> None:
    truth = _field(runs[0], "estimate", "true")[cycles, 0]
    observed = _field(runs[0], "predicted", "observed")[cycles, 0]
    k = cycles.start + 1 + np.arange(len(truth))
    with figure(study.figure(name), 9, 7) as drawing:
        top, *panels = drawing.subplots(4, sharex=True, height_ratios=[2, 3, 3, 3])
        top.plot(k, np.arctan(truth), "k--", linewidth=1)
        top.plot(k, observed, ".", color=GREEN, label="observations")
        top.set(title="the observations", ylabel="arctan x₁")
        for axes, run in zip(panels, runs, strict=True):
            mean, spread = (_field(run, "estimate", suffix)[cycles, 0] for suffix in ("mean", "sd"))
            axes.sharey(panels[0])
            axes.fill_between(k, mean - spread, mean + spread, color=BLUE, alpha=0.25, linewidth=0)
            axes.plot(k, mean, color=BLUE, label="mean ± one standard deviation")
            axes.plot(k, truth, "k--", linewidth=1, label="truth")
            axes.set(title=run.config["filter"]["name"], ylabel="x₁")
        axes.set_xlabel("cycle")
        shared_legend(drawing)

"""The command line as a user of Hydra would type it."""

import os
import shlex
import tempfile
import time
from pathlib import Path

import pytest
import yaml

from ccdm_runner.cli.arguments import parse
from ccdm_runner.cli.hydra.compose import expand
from ccdm_runner.cli.plan import make_plan
from ccdm_runner.support import catalogue


def plan(line):
    return make_plan(parse(shlex.split(line)))


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def test_a_glob_chooses_among_the_products_options_and_the_users():
    assert [run.filter["name"] for run in plan("-m filter=glob(*)").runs] == catalogue.names("filter")
    write("c/filter/my_etkf.yaml", "name: etkf\ninflation: 1.5")
    runs = plan("-m -cd c filter=glob(*etkf,exclude=[l*,e*])").runs
    assert [run.filter for run in runs] == [{"name": "etkf", "inflation": 1.5}]


@pytest.mark.parametrize(
    ("line", "key", "expected"),
    [
        ("N=[20,30] seed=${N}", "seed", [20, 30]),
        ("-m N=20,30 K=${seed} seed=${N}", "K", [20, 30]),
        ("-m seed=sort(3,1,2,reverse=true)", "seed", [3, 2, 1]),
        ("-m seed=choice([1,2],[5])", "seed", [1, 2, 5]),
        ("-m max_failed=range(0,0.3,0.125)", "max_failed", [0, 0.125, 0.25]),
        ("-m reference=\"'sir',none\"", "reference", ["sir", "none"]),
        ("hydra.mode=MULTIRUN N=5,6", "N", [5, 6]),
        ("experiment=l96_sakov2008 ~burn_in", "burn_in", [0]),
        ("system=l96 ~K=500 ~experiment ~seed", "K", [100]),
        ("-m model=\"a.py,'b,é.py'\" ~system", "model", ["a.py", "b,é.py"]),
    ],
)
def test_values_are_read_as_in_hydra(line, key, expected):
    found = [getattr(run, key) for run in plan(line).runs]
    assert found == (list(map(os.path.abspath, expected)) if key == "model" else expected)


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        ("missing=[99,MM,007,-9.0]", ["99", "MM", "007", "-9.0"]),
        ("missing={débit (m³/s):[1e3,'1,5']}", {"débit (m³/s)": ["1e3", "1,5"]}),
        ("where={station:007,lieu dit:'Évian, sud'}", {"station": "007", "lieu dit": "Évian, sud"}),
        ("where.站=007", "007"),
        ("time=[year,day of year]", ["year", "day of year"]),
        ("time=[s]", "[s]"),
        ("columns=[flow [m3/s],it's,'a,b']", ["flow [m3/s]", "it's", "a,b"]),
        ("columns='a,b'", ["a", "b"]),
        ("names_from=007", "007"),
        ("inputs=pluie (1),é.csv", "pluie (1),é.csv"),
        ("header=3", 3),
        ("header=none", "none"),
        ("transpose=true", True),
        ("parameters.σ=0.3", 0.3),
    ],
)
def test_names_and_cells_stay_text(word, expected):
    assert parse([word]).values == {word.partition("=")[0]: [expected]}


def test_hydras_folders_are_filled_in_and_out_is_text():
    assert plan("N=20 hydra.run.dir=runs/${now:%Y}/${N}").out == Path("runs", time.strftime("%Y"), "20")
    assert plan("-m seed=1,2 hydra.run.dir=a hydra.sweep.dir=é/${filter.name}").out == Path("é/ccdm")
    assert plan("out=${N} seed=${N}").out == Path("${N}")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--cfg N=20", "Did you mean --cfg job N=20?"),
        ("--resolve", "goes with --cfg"),
        ("filter=glob(*)", "--multirun"),
        ("-m filter=glob(z*)", "gives no values"),
        ("-m seed=shuffle(range(1000000000))", "the most is"),
        ("-m seed=shuffle(range(0,inf,0.5))", "the most is"),
        ("-m seed=range(90000) K=range(1,90000)", "the most is"),
        ("-m seed=range(0,5,0)", "cannot be read"),
        ("-m K=[1],[range(3)]", "inside a list"),
        ("-cd . /=3", "not a known key"),
        ("-m K=interval(1,5)", "Use range"),
        ("-m N=5,6 hydra.sweep.dir=${N}", "both 5 and 6"),
        ("seed=${M}", "seed cannot be filled in"),
        ("~filter", "needs its filter"),
        ("~system.dt", "no default"),
        ("~K=7", "removes nothing"),
        ("~KK", "not a known key"),
        ("--config-name absent", "no such file"),
    ],
)
def test_what_cannot_be_done_is_refused(command, line, message):
    result = command(f"ccdm-run {line}")
    assert (result.status, os.listdir()) == (2, [])
    assert message in result.err


@pytest.mark.parametrize("flags", ["-cp c -cn mine", "-cd c -cn mine.yaml", "-cn c/mine", "config=c/mine.yaml"])
@pytest.mark.parametrize(
    "start",
    [
        "system: l96\nfilter: {name: etkf, inflation: 1.5}",
        "defaults: [config, _self_, override system: l96, override filter: etkf]\nfilter: {inflation: 1.5}",
        "defaults: [system: l96, filter: etkf]\nfilter: {inflation: 1.5}",
    ],
)
def test_a_hand_written_configuration_is_the_command_line_that_it_spells(flags, start):
    write("c/mine.yaml", start + "\nK: 7\nN: 30\nseed: ${N}\nhydra: {run: {dir: 'r/${K}'}}")
    written = plan(f"{flags} N=40")
    assert written.runs == plan("system=l96 filter=etkf filter.inflation=1.5 K=7 N=40 seed=40").runs
    assert written.out == Path("r/7")
    assert plan(f"{flags} ~filter.inflation").runs[0].filter == plan("filter=etkf").runs[0].filter
    assert make_plan(parse([*parse(flags.split()).sources.flags(), "N=40"])).runs == written.runs


def test_a_hand_written_configuration_can_name_a_model_and_a_sweep():
    write("mine.yaml", "model: m.py\ndata: d.csv\nhydra: {mode: MULTIRUN, sweeper: {params: {N: '20,30'}}}")
    assert plan("-cn mine").runs == plan("-m model=m.py data=d.csv N=20,30").runs


def test_own_groups_are_found_at_any_depth_whatever_the_folders_are_called(monkeypatch):
    folder = "l'été ${x}, [1]"
    write(f"{folder}/system/a/b/c/mine.yaml", "# @package _global_\ndefaults: [/system/l96, /p/q/r/s/short, _self_]")
    write(f"{folder}/p/q/r/s/short.yaml", "# @package _global_\nK: 3")
    write(f"{folder}/p/q/r/s/late.yaml", "# @package _global_\nburn_in: 2")
    monkeypatch.setattr(tempfile, "tempdir", os.path.abspath(folder))
    (run,) = plan(f'-cd "{folder}" system=a/b/c/mine +p/q/r/s=late').runs
    assert (run.system["name"], run.K, run.burn_in) == ("l96", 3, 2)


def test_flags_that_show_something_run_nothing(command):
    assert yaml.safe_load(command("ccdm-run --cfg job --resolve seed=${N}").out)["seed"] == 100
    assert yaml.safe_load(command("ccdm-run filter=enkf --cfg job -p filter").out) == {"name": "enkf"}
    assert "sweeper:" in command("ccdm-run --cfg hydra").out
    assert "system/l96" in command("ccdm-run system=l96 --info defaults").out
    searched = yaml.safe_load_all(command("ccdm-tune filter=etkf filter.inflation=1,2 seed=0 --cfg job").out)
    assert [run["filter"]["inflation"] for run in searched] == [1, 2]
    assert os.listdir() == []


def test_the_shell_completes_groups_and_keys(command, monkeypatch):
    assert command("ccdm-run -sc install=bash").out.endswith("hydra_bash_completion ccdm-run\n")
    for line, expected in {"system=l9": "system=l96", "data=é(1).csv filter=letkf filter.r": "filter.radius="}.items():
        monkeypatch.setenv("COMP_LINE", f"ccdm-run {line}")
        assert command("ccdm-run -sc query=bash").out.split() == [expected]


def test_tune_prints_the_command_that_was_tried(command):
    write("mine.yaml", "system: ar1\nK: 4\nN: 10")
    line = "ccdm-tune -cn mine filter.sigma_x=0.1,0.2 filter.sigma_y=0.5 seed=3 out=t"
    printed = command(line).out.splitlines()[-1].removeprefix("ccdm-run")
    (run,) = plan(f"{printed} seed=3 plots=false estimate=false").runs
    tried = [yaml.safe_load(path.read_text()) for path in Path("t").glob("*/config.yaml")]
    assert run.filter["sampler"] == "exact"
    assert any(run.as_dict().items() <= config.items() for config in tried)


def test_names_in_open_mappings_can_be_set_and_swept():
    write("mine.yaml", "parameters: {a: 1, b: 2}\nwhere: {site: x}")
    arguments = parse(shlex.split("-m -cn mine parameters.σ=0.3,0.4 ~parameters.b where.no.=007"))
    configs = [config for _, config in expand(arguments.values, arguments.sources)]
    assert [config["parameters"] for config in configs] == [{"a": 1, "σ": 0.3}, {"a": 1, "σ": 0.4}]
    assert configs[0]["where"] == {"site": "x", "no.": "007"}


def test_a_hand_written_file_in_out_is_kept(command):
    write("o/config.yaml", text := "system: ar1\nK: 2")
    assert command("ccdm-run -cp o out=o overwrite=true").status == 2
    assert Path("o/config.yaml").read_text() == text

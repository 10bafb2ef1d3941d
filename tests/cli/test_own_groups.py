from pathlib import Path

import pytest
import yaml

SYSTEM = """\
# @package _global_
# forçage réduit
defaults:
  - override /observation: arctan
system: {name: l96, dt: 0.01, forcing: 6.5}
d: 6
K: 4
"""


@pytest.fixture
def run_with(command, tmp_path):
    def call(group, content, words="--cfg job"):
        Path("c", group).mkdir(parents=True)
        Path("c", group, "mine.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        Path("c/unrelated.yaml").write_text("[")
        return command(f"ccdm-run --config-dir '{tmp_path}/c' {group}=mine {words}")

    return call


@pytest.mark.parametrize(
    "content",
    [
        *(SYSTEM.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        *(start + SYSTEM for start in ("---\n", "# mine\n\n")),
        SYSTEM.replace("\n", "\r\n"),
    ],
)
def test_a_group_file_reads_the_same_however_it_was_saved(run_with, content):
    config = yaml.safe_load(run_with("system", content).out)
    assert (config["system"]["forcing"], config["observation"]["function"], config["d"]) == (6.5, "arctan", 6)


@pytest.mark.parametrize(
    ("group", "content", "message"),
    [
        ("system", "", "mine.yaml holds no settings"),
        ("system", SYSTEM.replace("d: 6", "\td: 6"), "mine.yaml, line 6"),
        ("system", SYSTEM.replace("dt: 0.01, ", ""), "lacks system.dt"),
        ("system", SYSTEM.replace("K: 4", "K: '4'"), "K='4' (text)"),
        ("system", SYSTEM.replace("# @package _global_", ""), "needs the line `# @package _global_`"),
        ("system", SYSTEM + "twin: {intervall: 1}", "Did you mean interval?"),
        ("filter", "inflation: 1.1", "lacks filter.name"),
        ("observation", "name: mine\nvariants: 2", "Did you mean variance?"),
    ],
)
def test_a_bad_group_file_is_refused(run_with, group, content, message):
    result = run_with(group, content, "out=o")
    assert (result.status, Path("o").exists()) == (2, False)
    assert message in result.err


@pytest.mark.parametrize(
    ("edit", "message"),
    [((b"  name: ar1\n", b""), "lacks system.name"), ((b"K: 2", b"K: 2 # \xe9"), "Save it as UTF-8")],
)
def test_a_damaged_stored_configuration_is_refused(command, edit, message):
    command("ccdm-run system=ar1 K=2 filter=enkf plots=false out=o")
    Path("edited.yaml").write_bytes(Path("o/config.yaml").read_bytes().replace(*edit))
    result = command("ccdm-run config=edited.yaml")
    assert result.status == 2
    assert message in result.err

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_imports_go_only_downward_in_the_documented_table():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    depth = {name: level for level, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    for path in ROOT.glob("ccdm_runner/**/[!_]*.py"):
        part = path.relative_to(ROOT / "ccdm_runner").parts[0].removesuffix(".py")
        for imported in re.findall(r"from ccdm_runner(?:\.| import )(\w+)", path.read_text()):
            assert depth[imported] >= depth[part], f"{path} imports {imported}"

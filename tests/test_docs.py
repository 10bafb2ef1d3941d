import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if BLOCK.search(page.read_text())]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_and_code_of_a_page_run(page, command):
    shutil.copytree(ROOT / "examples", "examples")
    for language, code in BLOCK.findall(page.read_text()):
        if language == "sh":
            for line in code.splitlines():
                result = command(line)
                assert result.status == 0, result.err
        elif named := re.match(r"# (\w+\.py)", code):
            Path(named[1]).write_text(code)
        else:
            subprocess.run([sys.executable, "-c", code], check=True)

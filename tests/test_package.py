"""The package as users get it: the wheel, the examples and the README."""

import re
import subprocess
import sys
import zipfile

import pytest

import gpufem as gf
from examples import heat
from tests.support import ROOT, run_script


def test_the_heat_example_converges_at_second_order(folder):
    coarse, fine = (heat.main(n, folder / "heat.vtu") for n in (3, 6))
    assert coarse / fine == pytest.approx(4, rel=0.1)


@pytest.mark.once
def test_the_wheel_solves_the_readme_example_from_any_folder(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    script = f"{example}\nprint(gf.__file__)"
    environment = {"PYTHONPATH": tmp_path / "site", "PYTHONSAFEPATH": 1}
    output = run_script(f"import os; os.chdir({str(tmp_path)!r})\n{script}", None, **environment)
    assert output.split() == ["[22.5]", str(tmp_path / "site/gpufem/__init__.py")]


@pytest.mark.once
def test_the_docs_list_all_that_is_public():
    docs = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert [name for name in gf.__all__ if not re.search(rf"`{name}\b", docs)] == []

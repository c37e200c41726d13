"""The examples of each page run, in order, and print what the page says. Its links and tables are true."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchcon

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_examples_run_and_converge(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    names = {"__name__": "__main__"}
    for code, printed in EXAMPLE.findall(page.read_text()):
        exec(compile(code, str(page), "exec"), names)
        output = capsys.readouterr().out
        assert not printed or output.split() == printed.split()
    for name, value in names.items():
        if isinstance(value, torchcon.Result):
            assert bool(torch.as_tensor(value.success).all()) == (name != "failure"), name


def test_the_sweep_of_the_tutorial(tmp_path):
    text = (ROOT / "docs/tutorial.md").read_text()
    (tmp_path / "can.py").write_text(re.search(r"# can\.py\n(.*?)```", text, re.DOTALL)[1])
    arguments = shlex.split(re.search(r"^python (.*)", text, re.MULTILINE)[1])
    subprocess.run([sys.executable, *arguments], cwd=tmp_path, check=True, capture_output=True)
    dashboards = list((tmp_path / re.search(r"--logdir (.*)", text)[1]).rglob("events.out.*"))
    radii = [torchcon.load(dashboard.parent).x[0].item() for dashboard in dashboards]
    assert radii == pytest.approx([(330 / 2 / torch.pi) ** (1 / 3)] * 3)


def test_the_commands_from_an_idea_to_a_figure(tmp_path):
    pytest.importorskip("optiprofiler")
    text = (ROOT / "docs/research.md").read_text()
    (tmp_path / "my_method.py").write_text(re.search(r"# my_method\.py\n(.*?)```", text, re.DOTALL)[1])
    for command in re.findall(r"^python (.*)", text, re.MULTILINE):
        subprocess.run([sys.executable, *shlex.split(command)], cwd=tmp_path, check=True, capture_output=True)
    report = tmp_path / "outputs/idea/report"
    head, _, *rows = (line.split("|") for line in (report / "table_gradients.md").read_text().splitlines())
    assert [row[1].strip() for row in rows] == ["safeguarded_alm", "Proportional"]
    assert {row[2].strip() for row in rows} == {head[2].split()[-1]}
    assert sorted(path.suffix for path in report.glob("*profile*")) == [".pdf", ".pdf", ".png", ".png"]


def test_the_page_of_options_is_current():
    page = runpy.run_path(ROOT / "docs/write_options.py")["page"]()
    assert (ROOT / "docs/options.md").read_text() == page, "Run python docs/write_options.py."


def test_every_status_has_its_remedy():
    text = (ROOT / "docs/failures.md").read_text()
    assert [status for status in torchcon.Status if f"`{status.name}`" not in text] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)

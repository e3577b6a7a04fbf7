"""Every example in the README and the manual runs, and every link leads somewhere.

A page's examples run in order, in a folder of their own that holds a copy of configs/.

- python: the blocks share their names.
- sh: each `jaxlr` command must exit with 0, or as a comment `# exit status 3` says. `> FILE` works.
- toml: a study, which is run. If it starts with `# name.toml`, it is that file, for the page's commands to run.
- json: a result, which is loaded.
- text: output.

A command or block that cannot run here says why, in a comment `# not run: reason`. It is listed as skipped, as are
`make`, `pip install` and the experiments, of which the target, the extras and the module must exist.
"""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
from markdown_it import MarkdownIt
from typer.testing import CliRunner

import jaxlr
from jaxlr.cli.main import app
from tests.support.exact import CONFIGS

ROOT = CONFIGS.parent
PAGES = ["README.md", *sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.md"))]
NOT_RUN = re.compile(r"# not run: (.+)", re.IGNORECASE)
OUTSIDE = re.compile(r"(make|pip install|python (-m )?experiments)\b")


def tokens(page):
    return MarkdownIt().enable("table").parse((ROOT / page).read_text("utf-8"))


def examples(page):
    """Each block's language and text, and each shell command by itself."""
    for block in (x for x in tokens(page) if x.type in ("fence", "code_block") and x.info != "text"):
        lines = map(str.strip, block.content.replace("\\\n", "").splitlines())
        texts = [line for line in lines if line and line[0] != "#"] if block.info == "sh" else [block.content]
        yield from ((block.info, text) for text in texts)


def is_left_out(language, text):
    return bool(NOT_RUN.search(text) or (language == "sh" and OUTSIDE.match(text)))


def run_command(line):
    program, *arguments = shlex.split(line, comments=True)
    assert program == "jaxlr", f"Add '# not run: <reason>' to: {line}"
    target = arguments[-1] if arguments[-2:-1] == [">"] else None
    done = CliRunner().invoke(app, arguments[:-2] if target else arguments)
    status = re.search(r"# exit status (\d)", line)
    assert done.exit_code == (int(status[1]) if status else 0), f"{line}\n{done.output}"
    assert done.stdout
    if target:
        Path(target).write_text(done.stdout, "utf-8")
    if "--plot" in arguments:
        assert Path(arguments[arguments.index("--plot") + 1]).stat().st_size


def run_study(text, commands):
    named = re.match(r"# (\S+\.toml)\n", text)
    path = Path(named[1] if named else "example.toml")
    if named and path.exists():
        assert tomllib.loads(text) == tomllib.loads(path.read_text("utf-8"))
    path.write_text(text, "utf-8")
    if not (named and any(named[1] in line for line in commands)):
        run_command(f"jaxlr grad {path} --paths 4000")


SLOW_PAGES = ("tutorial", "networks-and-reliability", "curves", "clocks", "finite-chains", "pure-layer")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * any(f"/{name}.md" in str(page) for name in SLOW_PAGES))
        for page in PAGES
        if not all(is_left_out(*x) for x in examples(page))
    ],
)
def test_examples(page, tmp_path, monkeypatch):
    shutil.copytree(CONFIGS, tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    names, found = {"__name__": "__main__"}, [x for x in examples(page) if not is_left_out(*x)]
    for language, text in found:
        if language == "python":
            exec(compile(text, page, "exec"), names)
        elif language == "sh":
            run_command(text)
        elif language == "toml":
            run_study(text, [line for kind, line in found if kind == "sh"])
        else:
            assert language == "json", f"A block must be python, sh, toml, json or text:\n{text}"
            Path("example.json").write_text(text, "utf-8")
            jaxlr.load_result("example.json")


@pytest.mark.parametrize(
    ("language", "text"),
    [pytest.param(*x, id=f"{page}: {x[1][:30]}") for page in PAGES for x in examples(page) if is_left_out(*x)],
)
def test_example_that_cannot_run_here(language, text):
    if language == "python":
        compile(text, "example", "exec")
    elif target := re.match(r"make (\S+)", text):
        assert re.search(rf"^{target[1]}:", (ROOT / "Makefile").read_text(), re.MULTILINE)
    elif module := re.match(r"python (?:-m )?(experiments[\w./]*?)(?:\.py)?(?:\s|$)", text):
        path = ROOT / module[1].replace(".", "/")
        assert path.with_suffix(".py").exists() or (path / "__main__.py").exists()
    elif extras := re.match(r"pip install \"(?:jaxlr|\.)\[(.*?)\]", text):
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        assert set(extras[1].split(",")) <= set(project["optional-dependencies"])
    pytest.skip(reason[1] if (reason := NOT_RUN.search(text)) else "it installs, or runs for minutes")


def anchors(page):
    found = tokens(page)
    titles = (found[k + 1].content for k, x in enumerate(found) if x.type == "heading_open")
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    links = (x.attrs.get("href") or x.attrs.get("src") for block in tokens(page) for x in block.children or ())
    for link in (link for link in links if link and "://" not in link):
        file, _, anchor = link.partition("#")
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists() and (not anchor or anchor in anchors(target)), link

"""Every page runs as a reader would run it: its blocks in order, in an empty folder."""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)\s]+)(?: \"[^\"]*\")?\)|(?:src|href)=\"([^\"]+)\"")
# These change the reader's own shell or installation.
NOT_RUN = {"cd", "git", "pip", "source", ".", "export"}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    """The language, first line number and text of each fenced block."""
    text = page.read_text(encoding="utf-8")
    for match in FENCE.finditer(text):
        body = re.sub(f"(?m)^{match[1]}", "", match[3])
        yield match[2], text.count("\n", 0, match.start(3)) + 1, body


def commands(block):
    """The words of each command, without the settings of variables before it or the folder of its program."""
    for line in block.replace("\\\n", " ").splitlines():
        for part in line.split(" && "):
            words = shlex.split(part, comments=True)
            while words and re.match(r"\w+=", words[0]):
                words.pop(0)
            if words:
                yield [words[0].rpartition("/")[2], *words[1:]]


def run(words):
    program, *arguments = words
    if program == "ocpdsl" or arguments[:2] == ["-m", "ocpdsl"]:
        arguments = arguments if program == "ocpdsl" else arguments[2:]
        command = [sys.executable, "-m", "ocpdsl", *arguments]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
        assert done.returncode == 0, f"{shlex.join(words)}\n{done.stdout}\n{done.stderr}"
    elif program == "make":
        targets = re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text())
        assert {word for word in arguments if "=" not in word} <= set(targets), shlex.join(words)
    elif program in ("python", "python3", "pytest"):
        for word in arguments:
            if word.startswith(("examples/", "tests/")):
                assert (ROOT / word.partition("::")[0]).exists(), f"{word} does not exist"
    else:
        assert program in NOT_RUN, f"Nothing checks `{shlex.join(words)}`."


def run_page(page):
    namespace = {"__name__": "__docs__"}
    for language, line, block in blocks(page):
        if language == "python":
            # The padding makes a traceback point at the page's own line.
            exec(compile("\n" * (line - 1) + block, str(page), "exec"), namespace)
        elif language in ("sh", "bash"):
            for words in commands(block):
                run(words)


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)$", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    for match in LINK.finditer(re.sub(r"`[^`\n]*`", "", prose(page))):
        link = match[1] or match[2]
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            yield link


@each_page
def test_the_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


@each_page
def test_the_links_resolve(page):
    assert list(broken_links(page)) == []


@pytest.mark.parametrize(
    ("language", "block"),
    [
        ("python", "assert 1 > 2"),
        ("sh", "ocpdsl solve missing.py"),
        ("sh", "make demo missing"),
        ("sh", "THREADS=1 .venv/bin/python examples/missing.py"),
        ("sh", "ocpdls list"),
    ],
)
def test_a_faulty_block_is_caught(language, block, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = tmp_path / "page.md"
    page.write_text(f"# Page\n\n```{language}\n{block}\n```\n")
    with pytest.raises(AssertionError):
        run_page(page)


def test_a_broken_link_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `page`\n\n[a](page.md#a-page) [b](#other) ![c](c.png) `x[0](1)` [d](https://d.example)\n"
    )
    assert list(broken_links(page)) == ["#other", "c.png"]

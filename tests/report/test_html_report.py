import base64
from html.parser import HTMLParser

import made_up
import pytest

from ocpdsl.report import html
from ocpdsl.report.figures import Picture

MARKUP = '"></title><blink id=x>&amp; $x$'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_report_is_complete_and_self_contained(tmp_path):
    html.write_report(made_up.approach(), tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    for words in "converged and verified", "Burns", "Worst margins", "1.4%", "Settings", "0.1.0":
        assert words in page.text
    links = [
        value for _, attributes in page.tags for key, value in attributes.items() if key in ("src", "href")
    ]
    assert len(links) == 8
    for link in links:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")


def test_a_failure_is_marked():
    tags = Page(html.result_html(made_up.failure())).tags
    assert ("div", {"class": "verdict failed"}) in tags
    assert tags.count(("tr", {"class": "failed"})) == 1


def report(folder):
    drawn = {"paths": Picture(MARKUP, MARKUP, 100, b"")}
    html.write_report(made_up.named(MARKUP), folder / "report.html", drawn)
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "render",
    [
        report,
        lambda _: html.result_html(made_up.named(MARKUP)),
        lambda _: html.comparison_html([made_up.named(MARKUP)]),
        lambda _: html.problem_html(MARKUP, [(MARKUP, MARKUP, MARKUP)]),
    ],
    ids=["report", "result", "comparison", "problem"],
)
def test_names_stay_text(render, tmp_path):
    page = Page(render(tmp_path))
    assert MARKUP in page.text
    assert not [tag for tag, attributes in page.tags if tag == "blink" or "id" in attributes]

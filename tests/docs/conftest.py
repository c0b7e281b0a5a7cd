from pathlib import Path

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[2]
PAGES = [
    page for part in ("*.md", "docs/**/*.md", "bundles/*/docs/*.md") for page in ROOT.glob(part)
]


@pytest.fixture(params=sorted(PAGES), ids=lambda page: page.relative_to(ROOT).as_posix())
def page(request):
    """Each page of the manual in turn, model cards included."""
    return request.param


@pytest.fixture(scope="session")
def tokens():
    """A page's Markdown tokens, with those inside paragraphs and tables."""
    parser = MarkdownIt().enable("table")

    def read(page):
        blocks = parser.parse(page.read_text(encoding="utf-8"))
        return [token for block in blocks for token in (block, *(block.children or ()))]

    return read

"""What the manual points to exists."""

import ast
import re
from itertools import pairwise
from pkgutil import resolve_name
from urllib.parse import unquote, urlsplit


def anchors(tokens):
    """As GitHub makes them from headings."""
    titles = [text.content for tag, text in pairwise(tokens) if tag.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def test_relative_links_lead_to_a_file_and_a_heading(page, tokens):
    broken = []
    for link in filter(None, (t.attrs.get("href") or t.attrs.get("src") for t in tokens(page))):
        parts = urlsplit(link)
        if parts.scheme:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        heading = unquote(parts.fragment) if target.suffix == ".md" else ""
        if not target.exists() or (heading and heading not in anchors(tokens(target))):
            broken.append(link)
    assert not broken


def test_the_scripts_pages_and_configs_that_a_page_names_exist(page, pytestconfig):
    pattern = r"(?<![\w/.])(?:scripts|docs|bundles|tests)/[a-z0-9_/-]+\.(?:py|sh|md|json)\b"
    named = re.findall(pattern, page.read_text(encoding="utf-8"))
    assert not [path for path in named if not (pytestconfig.rootpath / path).exists()]


def test_the_python_that_a_page_shows_parses_and_its_names_exist(page, tokens):
    text = page.read_text(encoding="utf-8")
    names = re.findall(r"\bneuron_monai(?:\.\w+)+", re.sub(r"\bnm\.(?=\w)", "neuron_monai.", text))
    for block in (token.content for token in tokens(page) if token.info == "python"):
        for node in ast.walk(ast.parse(block)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("neuron_monai"):
                names += [f"{node.module}.{alias.name}" for alias in node.names]
    for name in names:
        # These two import only with their extras.
        if not name.startswith(("neuron_monai.label_app", "neuron_monai.napari_plugin")):
            resolve_name(name)

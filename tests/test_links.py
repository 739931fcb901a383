"""Every relative link and image in the Markdown files leads to a file and a heading."""

import re
from collections import Counter
from urllib.parse import unquote, urlsplit

import pytest

from devkit import tools

PAGES = sorted([*tools.ROOT.glob("*.md"), *tools.ROOT.glob("docs/**/*.md")])

_FENCED = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)
_TARGET = re.compile(r'\]\(([^)\s]+)\)|\b(?:src|href)="([^"]+)"')


def prose(page):
    return _FENCED.sub("", page.read_text())


def anchors(page):
    """As GitHub makes them: a repeated heading is numbered from its second use."""
    seen = Counter()
    for heading in re.findall(r"^#+ (.+)", prose(page), re.MULTILINE):
        slug = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
        yield f"{slug}-{seen[slug]}" if seen[slug] else slug
        seen[slug] += 1


def broken_links(page):
    for inline, attribute in _TARGET.findall(prose(page)):
        link = urlsplit(inline or attribute)
        if link.scheme:
            continue
        file = page.parent / unquote(link.path) if link.path else page
        if not file.exists() or (link.fragment and link.fragment not in anchors(file)):
            yield inline or attribute


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert list(broken_links(page)) == []


def test_the_readme_links_every_page():
    readme = prose(tools.ROOT / "README.md")
    names = {page.relative_to(tools.ROOT).as_posix() for page in PAGES}
    assert {name for name in names if f"]({name})" not in readme} == {"README.md"}


def test_a_missing_file_image_or_heading_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `[store]`\n# The store\n```sh\n# comment [a](in-code.md)\n```\n"
        "[a](#the-store) [b](page.md#the-store-1) [c](https://example.org/x#y)\n"
        '[d](gone.md) [e](#comment) <img src="gone.png">\n'
    )
    assert list(broken_links(page)) == ["gone.md", "#comment", "gone.png"]

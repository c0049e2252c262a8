"""Builds the manual as a site in output/docs/html: the README, every page in docs/, the gallery and the reference."""

import os
import re
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path

import reference
from gallery import executed
from sphinx.cmd.build import main as sphinx

HERE = Path(__file__).resolve().parent
DOCS, ROOT = HERE.parent, HERE.parents[1]
OUTPUT = ROOT / "output" / "docs"
SOURCE, README, CHANGELOG = OUTPUT / "source", ROOT / "README.md", ROOT / "CHANGELOG.md"

_LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")


def place_of(path: Path) -> Path:
    """Where Sphinx finds a file. One outside docs/, such as an example, stays where it is and becomes a download."""
    if path in (README, CHANGELOG):
        return SOURCE / ("index.md" if path == README else path.name)
    return SOURCE / path.relative_to(DOCS) if path.is_relative_to(DOCS) else path


def linked_from(page: Path) -> list[Path]:
    return [(page.parent / link).resolve() for link in _LINK.findall(page.read_text(encoding="utf-8"))]


def in_order(pages: Iterable[Path], listing: Path) -> list[Path]:
    """In the order of their last links in ``listing``, which are those of its table; any others come after."""
    ranks = {path: rank for rank, path in enumerate(linked_from(listing))}
    return sorted(pages, key=lambda page: (ranks.get(page, sys.maxsize), page))


def contents(caption: str, pages: Iterable[Path]) -> str:
    names = "\n".join(page.relative_to(SOURCE).with_suffix("").as_posix() for page in pages)
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{names}\n```\n"


def stage(page: Path, more: str = "") -> Path:
    place = place_of(page)

    def moved(link: re.Match[str]) -> str:
        return Path(os.path.relpath(place_of((page.parent / link[0]).resolve()), place.parent)).as_posix()

    text = _LINK.sub(moved, page.read_text(encoding="utf-8"))
    place.write_text((executed(text, place) if page.parent.name == "gallery" else text) + more, encoding="utf-8")
    return place


def stage_reference() -> list[Path]:
    (SOURCE / "reference").mkdir()
    pages = {SOURCE / "reference" / f"{name}.rst": text for name, text in reference.pages()}
    for place, text in pages.items():
        place.write_text(text, encoding="utf-8")
    return list(pages)


def main() -> int:
    shutil.rmtree(OUTPUT, ignore_errors=True)
    shutil.copytree(DOCS, SOURCE, ignore=shutil.ignore_patterns(HERE.name))
    sections = {
        "Manual": [stage(page) for page in in_order([*DOCS.glob("*.md"), CHANGELOG], README)],
        "Studies": [stage(page) for page in in_order(DOCS.glob("gallery/*.md"), DOCS / "gallery.md")],
        "Reference": stage_reference(),
    }
    stage(README, "".join(contents(*section) for section in sections.items()))
    status = sphinx(["--fail-on-warning", "--quiet", "--conf-dir", str(HERE), str(SOURCE), str(OUTPUT / "html")])
    if not status:
        print(f"The manual is in {(OUTPUT / 'html' / 'index.html').relative_to(ROOT)}")
    return status


if __name__ == "__main__":
    sys.exit(main())

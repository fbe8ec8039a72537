"""MkDocs hooks: the README is the front page, and the API reference follows what the package exports."""

import importlib
import inspect
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+")


def _readme() -> str:
    return (ROOT / "README.md").read_text(encoding="utf-8")


def on_config(config: Any) -> None:
    """List the pages in the order in which the README links to them."""
    linked = [Path(link).name for link in _LINK.findall(_readme().rpartition("\n## Manual")[2])]
    pages = sorted(path.name for path in ROOT.glob("docs/*.md"))
    config.nav = ["index.md", *dict.fromkeys(name for name in [*linked, *pages] if name in pages)]


def _in_site(target: Path) -> str:
    if target == ROOT / "README.md":
        return "index.md"
    if target.is_relative_to(ROOT / "docs"):
        return target.relative_to(ROOT / "docs").as_posix()
    # What lies outside docs/ is copied as it is. A folder has no page, so its link leads to the front page.
    return "index.md" if target.is_dir() else "-".join(target.relative_to(ROOT).parts)


def _targets(text: str, folder: Path) -> list[Path]:
    paths = [(folder / link).resolve() for link in _LINK.findall(text)]
    return [path for path in paths if path.exists() and path.is_relative_to(ROOT)]


def on_files(files: Any, config: Any) -> None:
    files.append(File.generated(config, "index.md", content=_readme()))
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in _targets(page.read_text(encoding="utf-8"), page.parent):
            if _in_site(target) not in files.src_uris:
                files.append(File.generated(config, _in_site(target), abs_src_path=str(target)))


def _reference(match: re.Match[str]) -> str:
    package = importlib.import_module(match[1])
    top_level = importlib.import_module("bayesatten").__all__
    entries = []
    for name in package.__all__:
        value = getattr(package, name)
        shown_above = package.__name__ == "bayesatten.inference" and name in top_level
        if (inspect.isclass(value) or inspect.isfunction(value)) and not shown_above:
            entries.append(f"::: {value.__module__}.{value.__name__}\n")
    return "\n".join([f"In `{match[1]}`:\n", *entries])


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    folder = ROOT if page.file.src_uri == "index.md" else ROOT / "docs"

    def relink(link: re.Match[str]) -> str:
        return next(map(_in_site, _targets(f"]({link[0]})", folder)), link[0])

    return re.sub(r"<!-- exports of (\S+) -->", _reference, _LINK.sub(relink, markdown))

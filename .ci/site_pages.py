"""An MkDocs hook that adds the pages which lie outside docs/, so that none is kept twice."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(
    (ROOT / "notebooks").glob("*.ipynb"), key=lambda path: int(path.stem.split("_")[0])
)
MODULES = ["", ".likelihoods", ".operators", ".experiments", ".learn", ".theory", ".sklearn"]


def on_config(config: Any) -> None:
    examples = [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]
    reference = ["api.md", *(f"reference/cosmiht_jax{name}.md" for name in MODULES)]
    config.nav[3:3] = [{"Notebooks": examples}, {"API": reference}]


def on_files(files: Files, config: Any) -> None:
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    readme = readme.replace("](notebooks)", f"](notebooks/{NOTEBOOKS[0].stem}.md)")
    pages = {"index.md": readme.replace("](LICENSE)", "](LICENSE.txt)")}
    pages["CHANGELOG.md"] = (ROOT / "CHANGELOG.md").read_text().replace("](docs/", "](")
    pages["LICENSE.txt"] = (ROOT / "LICENSE").read_text()
    for name in MODULES:
        pages[f"reference/cosmiht_jax{name}.md"] = _reference(f"cosmiht_jax{name}")
    for path in NOTEBOOKS:
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        pages[f"notebooks/{path.stem}.md"] = text.replace("](../docs/", "](../")
        pages |= {f"notebooks/{name}": data for name, data in resources["outputs"].items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\((?:\.\./)?([\w/]+)\.ipynb\)", r"](\1.md)", markdown)


def _reference(module: str) -> str:
    """Return a page with each public name, and only the members that the manual names."""
    names = __import__(module, fromlist=["__all__"]).__all__
    members = "['^(init|step|tune|of|nonzeros|advice|fit|predict.*|decision_function|oracle)$']"
    if module == "cosmiht_jax":
        names = [name for name in names if f".{name}" not in MODULES]
    entries = []
    for name in names:
        shown = "['^[a-z]', '!^(batch_axes|for_each|fit|real)$']" if name == "Problem" else members
        entries.append(f"::: {module}.{name}\n    options:\n      filters: {shown}\n")
    return "\n".join([f"# {module}\n", *entries])

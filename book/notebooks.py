"""Write the chapters as plain Jupyter notebooks: student/ without solutions, teacher/ with them."""

import hashlib
import os
import re
import sys
from copy import deepcopy
from pathlib import Path

import jupytext
import nbformat
from nbformat.v4 import new_markdown_cell
from pybtex.database import parse_file

from dwigeom.io.atomic import atomic

BOOK = Path(__file__).resolve().parent
EXECUTED = BOOK.parent / "_build" / "jupyter_execute" / "book"
CHAPTERS = [p for p in sorted(BOOK.glob("*/*.md")) if "\n## Exercises" in p.read_text("utf-8")]
WORKS = parse_file(BOOK / "references.bib").entries


def glued(chapter: Path) -> dict[str, str]:
    """Return the values that a chapter's text quotes, if the book has been built."""
    path = (EXECUTED / chapter.relative_to(BOOK)).with_suffix(".ipynb")
    cells = nbformat.read(path, 4).cells if path.exists() else []
    return {
        output.metadata.scrapbook.name: next(iter(output.data.values())).strip("'")
        for cell in cells
        for output in cell.get("outputs", [])
        if "scrapbook" in output.get("metadata", {})
    }


def plain(text: str, chapter: Path, values: dict[str, str]) -> str:
    """Rewrite MyST's directives and roles as Markdown that any Jupyter shows."""

    def box(match: re.Match) -> str:
        kind, title, body = match.groups()
        if kind == "dropdown":
            return f"<details><summary>{title}</summary>\n\n{body}\n</details>"
        return re.sub("(?m)^", "> ", f"**{title or kind.title()}**\n\n{body.strip()}")

    def value(match: re.Match) -> str:
        name, _, form = match[1].partition(":")
        if name not in values:
            return f"[{name.replace('_', ' ')}]"
        return (
            format(int(values[name]) if form.endswith("d") else float(values[name]), form)
            if form
            else values[name]
        )

    def citation(key: str) -> str:
        first, *others = WORKS[key].persons["author"]
        name = first.rich_last_names[0].render_as("text")
        return f"{name}{' et al.' * bool(others)} ({WORKS[key].fields['year']})"

    def link(match: re.Match) -> str:
        target = (chapter.parent / match[2]).resolve()
        title = match[1] or re.search("(?m)^# (.*)", target.read_text("utf-8"))[1]
        if target in CHAPTERS:
            return f"[{title}]({match[2].removesuffix('.md')}.ipynb)"
        return f"*{title}* (in the book)"

    text = re.sub(r"(?ms)^:::\{(\w+)\} *([^\n]*)\n(?::\w+:[^\n]*\n)*(.*?)^:::$", box, text)
    text = re.sub(r"\{glue:text\}`([^`]*)`", value, text)
    text = re.sub(
        r"\{cite:[tp]\}`([^`]*)`", lambda m: "; ".join(map(citation, m[1].split(","))), text
    )
    text = re.sub(r"\{numref\}`fig-[a-z]+-([^`]*)`", r"Figure “\1”", text)
    text = re.sub(r"\{eq\}`([^`]*)`", "the equation above", text)
    text = re.sub(r"(?m)^\$\$ \(.*\)$", "$$", text)
    return re.sub(r"\[([^\[\]]*)\]\(([\w./-]+\.md)(?:#[\w-]+)?\)", link, text)


def convert(chapter: Path, solutions: bool) -> nbformat.NotebookNode:
    source, values, cells = jupytext.read(chapter), glued(chapter), []
    for cell in deepcopy(source.cells):
        tags, figure = cell.metadata.get("tags", []), cell.metadata.get("mystnb", {}).get("figure")
        hidden = {"hide-input", "remove-input", "remove-cell"} & set(tags)
        cell.metadata = {"jupyter": {"source_hidden": True}} if hidden else {}
        if cell.cell_type == "markdown":
            cell.source = plain(cell.source, chapter, values)
        elif "solution" in tags:
            cell.source = f"# Solution\n{cell.source}" if solutions else "# Your answer"
        cells.append(cell)
        if figure:
            caption = f"{{numref}}`{figure.get('name', 'fig-a-above')}`. {figure['caption']}"
            cells.append(new_markdown_cell(plain(caption, chapter, values)))
    facts = {"kernelspec": source.metadata.kernelspec, "dwigeom": digest(cells)}
    return nbformat.v4.new_notebook(cells=cells, metadata=facts)


def digest(cells: list) -> str:
    return hashlib.sha256(repr([cell.source for cell in cells]).encode()).hexdigest()[:16]


def main(folder: Path) -> None:
    for reader in ("student", "teacher"):
        for chapter in CHAPTERS:
            path = (folder / reader / chapter.relative_to(BOOK)).with_suffix(".ipynb")
            old = nbformat.read(path, 4) if path.exists() else None
            if old and old.metadata.get("dwigeom") != digest(old.cells):
                print(f"kept {path}, which has been edited")
                continue
            with atomic(path) as scratch:
                nbformat.write(convert(chapter, reader == "teacher"), scratch)
        print(f"{len(CHAPTERS)} notebooks in {folder / reader}{os.sep}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

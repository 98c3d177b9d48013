"""Sphinx configuration of the book.

The notebooks are plain Markdown, so that they read well in JupyterLab. The hook below adds what
only the site can show: links to labels, boxes around results, and the tables of contents.
"""

import json
import re

import spatialpanel
from spatialpanel.book import cells, notebooks

project = html_title = "spatialpanel"
author = "the spatialpanel developers"
copyright = f"2026, {author}"
release = spatialpanel.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
exclude_patterns = ["**.ipynb_checkpoints"]
html_theme = "sphinx_book_theme"
html_theme_options = {"use_download_button": False, "show_toc_level": 1, "collapse_navbar": True}
html_static_path = ["_static"]
html_css_files = ["book.css"]
html_copy_source = False
myst_enable_extensions = ["colon_fence", "dollarmath"]
nb_execution_mode = "off"
nb_render_markdown_format = "myst"
nb_code_prompt_show = "Show the solution"
nb_code_prompt_hide = "Hide the solution"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True

LABEL = r"[A-Z][A-Z0-9]+\.\d+[a-z]?"
RESULT = rf"(?:Proposition|Theorem|Lemma|Corollary|Correction) {LABEL}"
VERBATIM = r"```.*?```|`[^`]*`|\$\$.*?\$\$|(?<!\\)\$[^$]*\$|\[[^\]]*\]\([^)]*\)|^#[^\n]*"
PROSE = "\n".join(text for name in notebooks() for kind, text in cells(name) if kind == "markdown")
KNOWN = {f"({label})" for label in re.findall(rf"\\tag\{{({LABEL})\}}", PROSE)}
KNOWN |= set(re.findall(rf"^\*\*({RESULT})\b", PROSE, re.MULTILINE))


def anchor(label):
    """Name the target of an equation or a result."""
    return "label-" + re.sub(r"\W+", "-", label.lower()).strip("-")


def link_labels(text):
    """Turn each mention of an equation or a result into a link."""

    def link(match):
        label = " ".join((match["label"] or "").split())
        return f"[{label}](#{anchor(label)})" if label in KNOWN else match[0]

    mention = rf"\({LABEL}\)|(?<!^\*\*){RESULT}\b".replace(" ", r"\s")
    return re.sub(rf"{VERBATIM}|(?P<label>{mention})", link, text, flags=re.DOTALL | re.MULTILINE)


def box_results(text):
    """Box each statement: up to its proof, or else its paragraph and the equations after it."""

    def box(match):
        kind = match[1].split()[0].lower()
        return f"({anchor(match[1])})=\n::::{{container}} statement {kind}\n{match[0]}\n::::"

    proved = r"(?:(?!\n\n(?:#|\*\*[A-Z])).)*?(?=\n\n\*(?:Proof|Main steps|Sketch|Outline))"
    paragraph = r".*?(?:\n\n\$\$.*?\$\$(?:\n\n[a-z].*?)?)*(?=\n\n|\Z)"
    pattern = rf"^\*\*({RESULT})\b(?:{proved}|{paragraph})"
    return re.sub(pattern, box, text, flags=re.DOTALL | re.MULTILINE)


def label_equations(text):
    """Put a target before each tagged equation."""

    def target(match):
        tags = re.findall(rf"\\tag\{{({LABEL})\}}", match[0])
        # Sphinx wraps anything with a double backslash in an environment that forbids a tag.
        equation = re.sub(r"\\\\(\[\w+\])?", r"\\cr ", match[0])
        return "".join(f"{match[1]}({anchor(tag)})=\n" for tag in tags) + equation

    return re.sub(r"^( *)\$\$.*?\$\$", target, text, flags=re.DOTALL | re.MULTILINE)


def contents(text):
    """Make a hidden table of contents from the list items of an index that open with a link."""
    trees = []
    for section in re.split(r"^(?=## )", text, flags=re.MULTILINE):
        pages = re.findall(r"^(?:-|\d+\.) \[[^\]]*\]\(([\w/]+)\.(?:ipynb|md)\)", section, re.M)
        heading = re.match(r"## (.*)", section)
        caption = f":caption: {heading[1]}\n" if heading else ""
        if pages:
            trees.append(f"```{{toctree}}\n:hidden:\n{caption}\n" + "\n".join(pages) + "\n```")
    return "\n\n".join(trees)


def prepare(app, docname, source):
    """Drop nbdev's directives and dress the Markdown."""
    if app.env.doc2path(docname).suffix != ".ipynb":
        return
    book, kept = json.loads(source[0]), []
    book["metadata"]["language_info"] = {"name": "python", "pygments_lexer": "ipython3"}
    for cell in book["cells"]:
        text = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            tree = contents(text) if docname.split("/")[-1] == "index" else ""
            text = f"{label_equations(box_results(link_labels(text)))}\n\n{tree}"
        elif re.search(r"^# ?\| hide", text, re.MULTILINE):
            continue
        else:
            text = re.sub(r"^# ?\|.*\n?", "", text, flags=re.MULTILINE)
        for data in (output.get("data", {}) for output in cell.get("outputs", [])):
            if "text/markdown" in data:
                data["text/markdown"] = link_labels("".join(data["text/markdown"]))
        if text.strip():
            kept.append(cell | {"source": text})
    source[0] = json.dumps(book | {"cells": kept})


def setup(app):
    """Register the hook."""
    app.connect("source-read", prepare)

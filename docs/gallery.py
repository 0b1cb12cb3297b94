"""Makes a page of each demo. As a script, it runs demos to renew their output and pictures.

A demo's docstring and its unindented comments are Markdown, and the rest is code. What the demo
printed is kept in ``printed/``, and what it drew in ``images/``, so a build solves nothing.
"""

import ast
import itertools
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

DOCS = Path(__file__).parent
DEMOS = DOCS.parent / "demos"


@dataclass(frozen=True)
class Entry:
    """A demo in the gallery: the captions of its pictures by name, and its arguments."""

    pictures: dict[str, str]
    arguments: tuple[str, ...] = ()


GALLERY = {
    "cylinder": Entry(
        {
            "cylinder": "The indicators of the velocity's error and of the drag",
            "cylinder_convergence": "The half-width, and the true error of the middle",
        },
        ("--geometry",),
    ),
    "cavity": Entry({"cavity": "The usual lid", "cavity_smooth": "The smooth lid"}),
    "channel": Entry({"channel": "A cut along the duct"}),
    "permeability": Entry({"permeability": "The last mesh"}),
    "sinking_block": Entry({"sinking_block": "The last mesh"}),
    "brinkman": Entry({"brinkman": "The error lies in the layers at the walls"}),
    "square": Entry({"square": "The error and three bounds at two viscosities"}),
    "cube": Entry({"cube": "The errors and bounds of both pairs"}),
    "lshape": Entry(
        {
            "lshape_meshes": "Scott–Vogelius, steered by our indicators",
            "lshape_meshes_classical": "The same, steered by the classical ones",
            "lshape": "All four pairs, steered by our indicators",
            "lshape_classical": "Scott–Vogelius with both kinds of steering",
        }
    ),
    "adaptive_3d": Entry({"adaptive_3d_mesh": "The last mesh", "adaptive_3d": "Convergence"}),
}


def demo_page(name: str) -> str:
    """The demo as Markdown: its text and code, then its output and pictures."""
    source, entry = (DEMOS / f"demo_{name}.py").read_text(encoding="utf-8"), GALLERY[name]
    module = ast.parse(source)
    parts = [ast.get_docstring(module) or ""]
    parts.append(f"The program is {{download}}`demo_{name}.py <../../demos/demo_{name}.py>`.")
    lines = source.splitlines()[module.body[0].end_lineno :]
    for is_text, group in itertools.groupby(lines, lambda line: line.startswith("#")):
        if block := "\n".join(line[2:] if is_text else line for line in group).strip():
            parts.append(block if is_text else f"```python\n{block}\n```")
    command = " ".join([f"python demos/demo_{name}.py", *entry.arguments])
    printed = (DOCS / "printed" / f"{name}.txt").read_text(encoding="utf-8").strip()
    parts += ["## Output", f"`{command}` prints this on one rank.", f"```text\n{printed}\n```"]
    for picture, caption in entry.pictures.items():
        parts.append(f"```{{figure}} ../images/{picture}.png\n:alt: {caption}\n\n{caption}.\n```")
    return "\n\n".join(parts) + "\n"


def index_page() -> str:
    """Each demo's title, first paragraph and first picture."""
    parts = ["# Gallery", "Each demo is one file that runs by itself, also under `mpirun`."]
    for name, entry in GALLERY.items():
        title, summary = demo_page(name).split("\n\n")[:2]
        picture, caption = next(iter(entry.pictures.items()))
        options = f":alt: {caption}\n:class: thumbnail\n:target: demo_{name}.html"
        parts += [f"## [{title.removeprefix('# ')}](demo_{name}.md)", summary]
        parts.append(f"```{{image}} ../images/{picture}.png\n{options}\n```")
    pages = "\n".join(f"demo_{name}" for name in GALLERY)
    return "\n\n".join([*parts, f"```{{toctree}}\n:hidden:\n\n{pages}\n```\n"])


def write_pages(app) -> None:
    """Write the pages into ``demos/`` beside the manual's own."""
    if missing := {path.stem[5:] for path in DEMOS.glob("demo_*.py")} - GALLERY.keys():
        raise ValueError(f"Add {min(missing)!r} to GALLERY in docs/gallery.py.")
    folder = DOCS / "demos"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    pages = {"index": index_page()} | {f"demo_{name}": demo_page(name) for name in GALLERY}
    for name, text in pages.items():
        (folder / f"{name}.md").write_text(text, encoding="utf-8")


def link_to_pages(app, docname: str, source: list[str]) -> None:
    """In the repository a link leads to a demo's file; on the site, it leads to its page."""
    source[0] = re.sub(r"\]\(\.\./(demos/demo_\w+)\.py\)", r"](\1.md)", source[0])
    source[0] = source[0].replace("](../demos)", "](demos/index.md)")


def setup(app) -> None:
    """Sphinx's entry point."""
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_to_pages)


def renew(name: str) -> None:
    """Run a demo at its full size, and keep what it prints and draws."""
    entry, root = GALLERY[name], DOCS.parent
    command = [sys.executable, DEMOS / f"demo_{name}.py", *entry.arguments]
    printed = subprocess.run(command, cwd=root, check=True, stdout=subprocess.PIPE).stdout
    (DOCS / "printed" / f"{name}.txt").write_bytes(printed)
    for picture in entry.pictures:
        shutil.copy(root / "output" / f"{picture}.png", DOCS / "images")


if __name__ == "__main__":
    for demo in sys.argv[1:] or GALLERY:
        print(f"Running demo_{demo}.py", flush=True)
        renew(demo)

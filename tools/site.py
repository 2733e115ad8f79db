"""MkDocs hooks. They add the executed notebooks, and typeset formulas as MathML.

The pages are written as GitHub shows them: formulas stand in `math` fences, and links go to the
notebook files themselves. Browsers draw MathML with no script, so the site needs no network.
"""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        folder = {"output_files_dir": f"{path.stem}-figures"}
        text, resources = MarkdownExporter().from_filename(str(path), folder)
        text = text.replace("](../docs/", "](../")
        for name, content in {f"{path.stem}.md": text, **resources["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def _typeset(fence: re.Match[str]) -> str:
    return f'<div class="formula">{convert(fence[1], display="block")}</div>'


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = re.sub(r"\]\(\.\./(notebooks/\w+)\.ipynb", r"](\1.md", markdown)
    return re.sub(r"^```math\n(.*?)\n```$", _typeset, markdown, flags=re.DOTALL | re.MULTILINE)

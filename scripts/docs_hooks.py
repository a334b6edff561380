"""For MkDocs: the pages that live outside docs/, and the notebook as a page."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def _notebook_blocks(path: Path) -> Iterator[str]:
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        yield source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
        for output in cell.get("outputs", ()):
            if picture := output.get("data", {}).get("image/png"):
                yield f"![The cell's figure](data:image/png;base64,{picture.strip()})"
            elif "text" in output:
                yield f"```text\n{''.join(output['text'])}```"
    yield f"[Download this page as a notebook]({path.name})."


def on_files(files: Any, config: Any) -> Any:
    for name in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md"):
        text = (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
        text = re.sub(r"\[([^]]*)\]\((LICENSE|CITATION.cff)\)", r"\1", text)
        files.append(File.generated(config, name.replace("README", "index"), content=text))
    notebook = "\n\n".join(_notebook_blocks(ROOT / "docs/torch.ipynb"))
    files.append(File.generated(config, "torch.md", content=notebook))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    own = page.file.src_uri == "torch.md"
    return markdown if own else markdown.replace("](torch.ipynb)", "](torch.md)")

"""For MkDocs: bring in the pages that lie outside `docs/`, and point the links at where they then are."""

import os
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE = {
    "index.md": ROOT / "README.md",
    "examples.md": ROOT / "configs/README.md",
    "changelog.md": ROOT / "CHANGELOG.md",
    "contributing.md": ROOT / "CONTRIBUTING.md",
}


def on_files(files, config):
    for name, path in OUTSIDE.items():
        files.append(File.generated(config, name, content=path.read_text("utf-8")))
    for path in *ROOT.glob("configs/*.yaml"), *ROOT.glob("configs/inputs/*"):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    folder = OUTSIDE.get(page.file.src_uri, ROOT / "docs" / page.file.src_uri).parent
    names = {path: name for name, path in OUTSIDE.items()}

    def moved(match):
        target = Path(os.path.normpath(folder / match[1]))
        in_site = names.get(target, target.relative_to(ROOT).as_posix().removeprefix("docs/"))
        return "](" + posixpath.relpath(in_site, posixpath.dirname(page.file.src_uri) or ".")

    return re.sub(r"\]\((?!http)([^)#]+)", moved, markdown)

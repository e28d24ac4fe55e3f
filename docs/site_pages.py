"""A MkDocs hook: the README is the site's home, and its table of pages is the navigation."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

DOCS = Path(__file__).parent
README = DOCS.parent / "README.md"


def on_config(config: MkDocsConfig) -> None:
    pages = re.findall(r"^\| \[(.+?)\]\(docs/([\w-]+\.md)\)", README.read_text("utf-8"), re.M)
    config.nav = [
        {"Home": "index.md"},
        {"Manual": [{title: name} for title, name in pages]},
        {"Reference": sorted(page.name for page in Path(config.docs_dir).glob("*.md"))},
    ]


def on_files(files: Files, config: MkDocsConfig) -> None:
    home = re.sub(r'(\]\(|src=")docs/(reference/)?', r"\1", README.read_text("utf-8"))
    # The site holds no source, so links to the repository's folders become plain names.
    home = re.sub(r"\[(`[^`]+`)\]\([\w/]+\)", r"\1", home)
    files.append(File.generated(config, "index.md", content=home))
    for path in [*DOCS.glob("*.md"), *DOCS.glob("*.png")]:
        files.append(File.generated(config, path.name, abs_src_path=str(path)))

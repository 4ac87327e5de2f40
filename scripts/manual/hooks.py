"""MkDocs hooks that add the lessons and the API to the manual."""

import posixpath
import re

import gallery
import reference
from mkdocs.structure.files import File


def _section(nav, title):
    return next(item[title] for item in nav if isinstance(item, dict) and title in item)


def on_config(config):
    lessons = [f"lessons/{path.stem}.md" for path in gallery.LESSONS]
    _section(config.nav, "Lessons")[:] = ["lessons/index.md", *lessons]
    _section(_section(config.nav, "Reference"), "API")[1:] = map(reference.path, reference.GROUPS)


def on_files(files, config):
    for path, content in (gallery.files() | reference.files()).items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown, page, **_):
    """Point links to a lesson's script at its page."""
    lessons = posixpath.relpath("lessons", posixpath.dirname(page.file.src_uri) or ".")
    markdown = re.sub(r"\]\([./]*examples/README\.md", f"]({lessons}/index.md", markdown)
    markdown = re.sub(r"\]\([./]*examples/(\w+)\.py", rf"]({lessons}/\1.md", markdown)
    return markdown + reference.index() * (page.file.src_uri == "reference/api.md")

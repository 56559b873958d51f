"""Let the manual link to files outside docs/, such as ../examples/own_policy.py.

On GitHub such a link works as it stands. For the site, each file or folder that is linked to becomes a page
under repository/, and the link is pointed there. A link to a missing file is left for MkDocs to report.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def on_files(files, config):
    waiting, done = [Path(file.abs_src_path).resolve() for file in files.documentation_pages()], set()
    while waiting:
        source = waiting.pop()
        if source in done:
            continue
        done.add(source)
        text = as_markdown(source)
        targets = [target_of(link, source) for link in RELATIVE_LINK.findall(text)]
        waiting += [target for target in targets if target and not target.is_relative_to(DOCS)]
        if not source.is_relative_to(DOCS):
            content, unlisted = relinked(text, source), InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, place_in_site(source), content=content, inclusion=unlisted))
    return files


def on_page_markdown(markdown, page, config, files):
    return markdown if page.file.generated_by else relinked(markdown, DOCS / page.file.src_uri)


def target_of(link, source):
    """The file of this repository that a link leads to, if there is one."""
    target = (source.parent / link).resolve()
    return target if target.exists() and target.is_relative_to(ROOT) else None


def place_in_site(path):
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"repository/{path.relative_to(ROOT).as_posix().replace('.', '-')}.md"


def as_markdown(path):
    if path.suffix == ".md":
        return path.read_text(encoding="utf-8")
    title = f"# {path.relative_to(ROOT).as_posix()}\n\n"
    if path.is_dir():
        names = sorted(child.name for child in path.iterdir() if not child.name.startswith(("_", ".")))
        return title + "".join(f"- [{name}]({path.name}/{name})\n" for name in names)
    return f"{title}````{path.suffix[1:] or 'text'}\n{path.read_text(encoding='utf-8')}````\n"


def relinked(text, source):
    def link_in_site(match):
        target = target_of(match[0], source)
        folder = posixpath.dirname(place_in_site(source)) or "."
        return posixpath.relpath(place_in_site(target), folder) if target else match[0]

    return RELATIVE_LINK.sub(link_in_site, text)

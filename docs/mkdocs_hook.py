"""Completes the docs site, so that no list of pages or of public names is kept by hand.

The pages link to files elsewhere in the repository. Each such file becomes a page too.
"""

import inspect
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel
from pyomo.environ import Block

import pyomo_odr

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"(?<=\]\()(?![a-z]+:)([^)\s#]+)")
CODE = re.compile(r"(^ *```.*?^ *```|`[^`\n]*`)", re.MULTILINE | re.DOTALL)
MARKER = "<!-- public names -->"  # the reference replaces it and the rest of its page


def address(path):
    """Where a file of the repository lies in the site."""
    if path.is_relative_to(ROOT / "docs"):
        return path.relative_to(ROOT / "docs").as_posix()
    if path == ROOT / "README.md":
        return "index.md"
    suffix = "" if path.suffix in (".md", ".png", ".svg") else ".md"
    return f"repository/{path.relative_to(ROOT).as_posix()}{suffix}"


def relinked(text, path, found):
    """The page with its links in the site's terms. Their targets are added to `found`."""

    def relink(link):
        target = ((path if path.is_dir() else path.parent) / link[0]).resolve()
        if not target.exists():
            return link[0]  # MkDocs reports it
        found.append(target)
        return posixpath.relpath(address(target), posixpath.dirname(address(path)) or ".")

    parts = CODE.split(text)
    parts[::2] = [LINK.sub(relink, prose) for prose in parts[::2]]
    return "".join(parts)


def as_markdown(path):
    title = f"# {path.relative_to(ROOT).as_posix()}\n\n"
    if path.is_dir():
        return title + "".join(f"- [{each.name}]({each.name})\n" for each in sorted(path.glob("[!_]*.py")))
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return text.partition(MARKER)[0] + reference() if MARKER in text else text
    return f"{title}```{'python' if path.suffix == '.py' else 'text'}\n{text}```\n"


def is_method(member):
    return hasattr(member, "__get__") and bool(member.__doc__)


def own_members(kind):
    """The public methods and properties that this package, and not Pyomo, gave to a class."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("pyomo_odr")]
    names = dict.fromkeys(name for base in bases for name, member in vars(base).items() if is_method(member))
    block = Block(concrete=True)
    return [name for name in names if not name.startswith("_") and not hasattr(block, name)]


def reference():
    entries = []

    def add(named, members, **options):
        options.update(members=members or False, inherited_members=members or False)
        lines = "".join(f"      {name}: {value}\n" for name, value in options.items())
        entries.append(f"::: {named.__module__}.{named.__qualname__}\n    options:\n{lines}")

    for name in pyomo_odr.__all__:
        named = getattr(pyomo_odr, name)
        add(named, own_members(named) if inspect.isclass(named) else [])
        # As in Pyomo, the methods of a component belong to the class of its members.
        if (member := getattr(named, "_ComponentDataClass", None)) and own_members(member):
            add(
                member,
                own_members(member),
                show_root_heading=False,
                show_root_toc_entry=False,
                heading_level=3,
            )
    return "\n".join(entries)


def on_config(config):
    def github_anchor(heading, separator):
        return re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", separator)

    config.mdx_configs.setdefault("toc", {})["slugify"] = github_anchor


def on_files(files, config):
    """The menu has the pages in the order of the README's last mention of each, which is its table."""
    readme, listed, manual = ROOT / "README.md", [], sorted((ROOT / "docs").rglob("*.md"))
    relinked(as_markdown(readme), readme, listed)
    place = {path: at for at, path in enumerate(listed)}
    menu = [readme, *sorted(manual, key=lambda path: place.get(path, len(listed)))]
    config.nav = sorted(map(address, menu), key=lambda page: page != "index.md")

    waiting, done = list(menu), set()
    for path in waiting:  # which grows as links are found
        known = files.get_file_from_path(address(path))
        if path in done or (known and not known.is_documentation_page()):
            continue
        done.add(path)
        if known:
            files.remove(known)
        is_page = address(path).endswith(".md")
        content = relinked(as_markdown(path), path, waiting) if is_page else path.read_bytes()
        level = InclusionLevel.INCLUDED if path in menu else InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, address(path), content=content, inclusion=level))
    return files

"""Build the manual as a site: the Markdown pages, the tutorials with their output, and a reference from the docstrings.

The README is the home page, and the tables under its heading "Manual" are the navigation. A broken link, or a page that
they leave out, fails the build.
"""

import argparse
import contextlib
import inspect
import io
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import jaxroy as jr

ROOT = Path(__file__).resolve().parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
TUTORIALS = sorted(ROOT.glob("docs/tutorial-*.md"))
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n", re.MULTILINE | re.DOTALL)
SETTINGS = {
    "project": "jaxroy",
    "html_title": f"jaxroy {jr.__version__}",
    "html_theme": "furo",
    "html_show_copyright": False,
    "html_copy_source": False,
    "html_static_path": ["static"],
    "html_css_files": ["wide.css"],
    "extensions": ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"],
    "myst_heading_anchors": 4,
    "smartquotes": False,  # "auto" must stay as it is typed
    "default_role": "code",
    "autodoc_typehints": "none",
    "add_module_names": False,
    "toc_object_entries_show_parents": "hide",
}
STYLE = """
@media (min-width: 97em) { .content { width: 58em; } }
.highlight pre { white-space: pre-wrap; }
.highlight-text pre { font-size: 0.7em; }
table.docutils { margin-left: 0; font-size: 0.9em; }
table.docutils th p { text-align: left; }
"""


def navigation() -> dict[str, list[str]]:
    """The pages of each of the README's tables, by the table's first heading."""
    manual = (ROOT / "README.md").read_text("utf-8").partition("\n## Manual\n")[2]
    tables = re.findall(r"^\| (.+?) \|.*\n((?:\|.*\n)+)", manual, re.MULTILINE)
    return {title.capitalize(): re.findall(r"^\| \[.+?\]\((.+?\.md)\)", rows, re.MULTILINE) for title, rows in tables}


def with_output(page: Path, folder: Path) -> str:
    """Run a page's examples in `folder`, and follow each with what it printed and the files that it wrote."""
    namespace = {"__name__": "example"}

    def run(example: re.Match[str]) -> str:
        before = set(folder.iterdir())
        with contextlib.chdir(folder), contextlib.redirect_stdout(printed := io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore", jr.JaxroyWarning)  # a printed fit shows them
            exec(compile(example[1], str(page), "exec"), namespace)
        output = [f"```text\n{printed.getvalue()}```"] * bool(printed.getvalue())
        return "\n\n".join([example[0], *output, *map(_shown, sorted(set(folder.iterdir()) - before))]) + "\n"

    folder.mkdir(parents=True, exist_ok=True)
    return EXAMPLE.sub(run, page.read_text("utf-8"))


def _shown(file: Path) -> str:
    if file.suffix == ".png":
        return f"```{{image}} {file.parent.name}/{file.name}\n:alt: {file.name}\n:scale: 55\n```"
    if file.suffix == ".html" and (text := file.read_text("utf-8")).startswith("<table"):
        return f'```{{raw}} html\n<div style="overflow-x:auto;font-family:serif">{text}</div>\n```'
    return ""


def reference() -> str:
    """Each public function and class, and each kind's simulator."""
    entries = {name: getattr(jr, name) for name in sorted(jr.__all__, key=lambda name: (name[0].isupper(), name))}
    directives = [
        f".. autoclass:: jaxroy.{name}()" if inspect.isclass(entry) else f".. autofunction:: jaxroy.{name}"
        for name, entry in entries.items()
        if callable(entry)
    ]
    simulators = [jr.family_of(kind).simulate for kind in jr.FAMILIES]
    settings = [
        f'.. rubric:: ``jr.simulate("{kind}", ...)``\n\n.. autofunction:: {function.__module__}.{function.__name__}'
        for kind, function in zip(jr.FAMILIES, simulators, strict=True)
    ]
    return f"\n{_rst(directives)}\n## Simulators\n\n{_rst(settings)}"


def _rst(directives: list[str]) -> str:
    return "```{eval-rst}\n" + "\n\n".join(directives) + "\n```\n"


def build(site: Path, run_tutorials: bool = True) -> int:
    from sphinx.cmd.build import build_main

    with tempfile.TemporaryDirectory() as scratch:
        source, built = Path(scratch, "source"), Path(scratch, "built")
        (source / "docs").mkdir(parents=True)
        (source / "static").mkdir()
        (source / "static/wide.css").write_text(STYLE)
        (source / "conf.py").write_text("".join(f"{name} = {value!r}\n" for name, value in SETTINGS.items()))
        for page in PAGES:
            copy, text = source / page.relative_to(ROOT), page.read_text("utf-8")
            if page in TUTORIALS and run_tutorials:
                print(f"Running {page.name}", file=sys.stderr)
                text = with_output(page, copy.with_suffix(""))
            elif page.name == "reference.md":
                text += reference()
            elif page.name == "README.md":
                copy = source / "index.md"
                for title, pages in navigation().items():
                    text += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {title}", "", *pages, "```\n"])
            copy.write_text(text.replace("README.md)", "index.md)"), "utf-8")
        doctrees = str(Path(scratch, "doctrees"))
        if status := build_main(["--quiet", "--fail-on-warning", "--doctree-dir", doctrees, str(source), str(built)]):
            return status
        shutil.rmtree(site, ignore_errors=True)
        shutil.copytree(built, site)
    print(site / "index.html")
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-run", action="store_true", help="leave out the tutorials' output, and fit nothing")
    sys.exit(build(ROOT / "site", not parser.parse_args().no_run))

"""The manual's examples run, its links lead somewhere, and it builds as a site."""

import re

import pytest

import jaxroy as jr
from scripts import manual
from scripts.manual import EXAMPLE, PAGES, ROOT, TUTORIALS

TEXTS = {page: page.read_text("utf-8") for page in PAGES}
WITH_EXAMPLES = [page for page in PAGES if EXAMPLE.search(TEXTS[page]) and page not in TUTORIALS]
LONG = ("own-models", "panel-roy-likelihood", "twfe-likelihood")  # their examples are slow to compile


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def examples(page):
        namespace = {"__name__": "example"}
        for code in EXAMPLE.findall(TEXTS[page]):
            exec(compile(code, str(page), "exec"), namespace)
        return namespace

    return examples


@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.stem, marks=[pytest.mark.slow] * (p.stem in LONG)) for p in WITH_EXAMPLES]
)
def test_the_examples_run(page, run):
    assert all(value.converged for value in run(page).values() if isinstance(value, jr.Fit))


@pytest.fixture
def tutorial(run, tmp_path):
    def with_its_files(name):
        found = run(ROOT / f"docs/tutorial-{name}.md")
        assert {".dta", ".png", ".html", ".tex", ".nc"} <= {file.suffix for file in tmp_path.iterdir()}
        return found

    return with_its_files


def test_the_selection_tutorial_finds_what_it_says(tutorial):
    found = tutorial("selection")
    plain, normal = jr.effects(found["fit"]), found["fits"]["and normal errors"]
    assert plain.loc["late", ["mean", "lower", "upper"]].tolist() == pytest.approx([0.4, 0, 1], abs=0.07)
    assert not found["fit"].warnings and (plain.outside_support[["ate", "att", "atu"]] > 0.3).all()
    assert jr.effects(normal).at["att", "mean"] < 0
    assert all(words in " ".join(normal.warnings) for words in ("2 modes", "much narrower"))


def test_the_event_study_tutorial_finds_what_it_says(tutorial):
    found = tutorial("event-study")
    means = {name: jr.effects(fit).at["att", "mean"] for name, fit in found["fits"].items()}
    assert min(means, key=means.get) == "Doubly robust"
    assert found["bounds"].loc["att", ["lower", "upper"]].tolist() == pytest.approx([-0.11, 0.15], abs=0.02)
    assert found["bounds"].at["breakdown", "mean"] == 0


def test_the_adoption_tutorial_finds_what_it_says(tutorial):
    found = tutorial("adoption")
    demand, late = jr.effects(found["demand"]), jr.effects(found["switching"]).loc["late"]
    names = ["participation[ecoprc]", "distance[ecoprc]"]
    assert demand.loc[names, "median"].tolist() == pytest.approx([-0.8, -0.33], abs=0.03)
    assert demand.note.filter(like="distance").str.contains("outside the range").tolist() == [False, *[True] * 4]
    assert late["mean"] == pytest.approx(-1, abs=0.15) and late["upper"] > 0


def test_the_readme_shows_what_its_example_prints(run, capsys):
    """But for Monte Carlo error, which differs between processors."""
    run(ROOT / "README.md")
    texts = capsys.readouterr().out, re.search(r"```text\n(.*?)```", TEXTS[ROOT / "README.md"], re.DOTALL)[1]
    fraction = re.compile(r"-?\d+\.\d+")
    printed, shown = ([float(number) for number in fraction.findall(text)] for text in texts)
    assert printed == pytest.approx(shown, abs=0.05)
    assert fraction.sub("", texts[0]).split() == fraction.sub("", texts[1]).split()


def test_the_bibliography_has_every_work_that_the_manual_cites():
    entries = TEXTS[ROOT / "docs/bibliography.md"].splitlines()
    cited = re.findall(r"([A-Z][a-zü]+)(?: et al\.)?(?:'s)?(?: \(|, )((?:19|20)\d\d)[);]", " ".join(TEXTS.values()))
    missing = {(name, year) for name, year in cited if not any(name in e and f"({year})" in e for e in entries)}
    assert missing <= {("Journal", "2004")}  # a version of movestay


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {jr.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert TEXTS[ROOT / "CHANGELOG.md"].startswith(f"# Changelog\n\n## {jr.__version__}\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_named_files_exist(page):
    text = TEXTS[page]
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"```.*?```|`.*?`", "", text, flags=re.DOTALL)):
        assert (page.parent / target).exists(), target
    for name in re.findall(r"\b(?:configs|scripts)/[\w/]+\.(?:toml|py|sh|sbatch)", text):
        assert (ROOT / name).exists(), name


def test_the_readme_lists_every_page_once():
    listed = [ROOT / page for pages in manual.navigation().values() for page in pages]
    assert sorted([*listed, ROOT / "README.md"]) == PAGES


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # between Sphinx and its extensions
def test_the_site_builds_with_every_link_and_public_function(tmp_path):
    assert manual.build(tmp_path / "site", run_tutorials=False) == 0
    reference = (tmp_path / "site/docs/reference.html").read_text("utf-8")
    assert all(f'id="jaxroy.{name}"' in reference for name in jr.__all__ if callable(getattr(jr, name)))
    assert "alternatives" in reference.partition("Simulators")[2]
    assert 'href="docs/tables.html"' in (tmp_path / "site/index.html").read_text("utf-8")

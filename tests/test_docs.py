"""The manual's examples run, its links lead somewhere, and it builds as a site."""

import re

import pytest

import jaxroy as jr
from scripts import manual
from scripts.manual import EXAMPLE, PAGES, ROOT, TUTORIALS

TEXTS = {page: page.read_text("utf-8") for page in PAGES}
WITH_EXAMPLES = [page for page in PAGES if EXAMPLE.search(TEXTS[page]) and page not in TUTORIALS]
LONG = ("own-models", "outcomes", "panel-roy", "twfe")  # their examples compile several samplers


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


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_runs_in_a_light_form(page, run, tmp_path, monkeypatch):
    """Every model is built, but only the first of each sort is sampled, briefly. The slow tests run it as written."""
    fits, sample = {}, jr.sample

    def briefly(model, seed):
        if (sort := model.options["errors"] == "semiparametric") not in fits:
            fits[sort] = sample(model, seed=seed, draws=100)
        return fits[sort]

    monkeypatch.setattr(jr, "sample", briefly)
    monkeypatch.setattr(jr, "report", lambda *arguments, **options: None)
    run(page)
    assert {".dta", ".png", ".html", ".tex", ".nc"} <= {file.suffix for file in tmp_path.iterdir()}


@pytest.mark.slow
def test_the_selection_tutorial_finds_what_it_says(run):
    found = run(ROOT / "docs/tutorial-selection.md")
    joint, flexible = (jr.effects(found[name]) for name in ("joint", "flexible"))
    assert joint.loc[["ate", "atu"], "mean"].tolist() == pytest.approx([0.2, 0.8], abs=0.05)
    assert joint.at["ate", "lower"] > 0 > joint.at["att", "mean"]
    assert all(words in " ".join(found["joint"].warnings) for words in ("2 modes", "much narrower"))
    assert (found["joint"].iv.se, found["joint"].iv.sd) == pytest.approx((0.25, 0.1), abs=0.02)
    assert flexible.loc["late", ["mean", "sd"]].tolist() == pytest.approx([0.45, 0.2], abs=0.05)
    assert (flexible.loc[["ate", "att", "atu"], "lower"] < 0).all() and flexible.at["late", "lower"] > 0


@pytest.mark.slow
def test_the_event_study_tutorial_finds_what_it_says(run):
    found = run(ROOT / "docs/tutorial-event-study.md")
    assert all(0.06 < jr.effects(fit).at["att", "mean"] < 0.085 for fit in found["fits"].values())
    assert found["bounds"].loc["att", ["lower", "upper"]].tolist() == pytest.approx([-0.03, 0.18], abs=0.02)
    assert found["bounds"].at["breakdown", "mean"] == 0
    assert [warning[:12] for warning in found["fit"].warnings] == ["Some cohorts"]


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
    assert 'href="docs/tables.html"' in (tmp_path / "site/index.html").read_text("utf-8")

"""The plain calls and their peers. A side takes a CSV file, and returns one effect's estimate and standard error.

Each side imports its own libraries, since that time counts, and a peer's interpreter need not have jaxroy.
"""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

Estimate = tuple[float, float]
Side = Callable[[Path], Estimate]
PEERS = ("diff-diff", "pyfixest", "moderndid")  # the sides that the peers' interpreter runs


class Comparison(NamedTuple):
    about: str
    table: Callable[[], Any]  # makes the data frame, before any clock starts
    sides: dict[str, Side]  # jaxroy first
    warm: bool = False  # whether to time a second call in the same process too


def simulated(kind: str, **design: Any) -> Callable[[], Any]:
    def table() -> Any:
        import jaxroy as jr

        return jr.simulate(kind, **design).drop(columns=["id", "complete", "y0", "y1"], errors="ignore")

    return table


def example(name: str) -> Callable[[], Any]:
    def table() -> Any:
        import jaxroy as jr

        return jr.example(name)

    return table


def read(file: Path) -> Any:
    import pandas as pd

    return pd.read_csv(file)


def ours(kind: str, row: str, *formulas: str, **options: Any) -> Side:
    """The constructor, 4,000 draws with their checks, and the whole table of effects."""

    def side(file: Path) -> Estimate:
        import jaxroy as jr

        found = jr.effects(jr.sample(getattr(jr, kind)(read(file), *formulas, **options))).loc[row]
        return found["mean"], found["sd"]

    return side


# Difference-in-differences. The tables have the columns y, unit, time and cohort, which is 0 for the never treated.


def twfe(outcome: str = "y ~ 1", row: str = "att", **options: Any) -> Side:
    return ours("twfe", row, outcome, **{"unit": "unit", "time": "time", "cohort": "cohort"} | options)


def diff_diff(estimator: str, covariates: list[str] | None = None, **options: Any) -> Side:
    def side(file: Path) -> Estimate:
        import diff_diff

        found = getattr(diff_diff, estimator)(**options).fit(read(file), "y", "unit", "time", "cohort", covariates)
        return found.overall_att, found.overall_se

    return side


def diff_diff_by_period(file: Path) -> Estimate:
    """It takes no covariate that is constant within a unit, so each gets a column for each later period."""
    import diff_diff

    table = read(file)
    later = sorted(table.time.unique())[1:]
    columns = {f"{name}_{time}": table[name] * (table.time == time) for name in BASELINE for time in later}
    estimator = diff_diff.ImputationDiD(cluster="cluster")
    found = estimator.fit(table.assign(**columns), "y", "unit", "time", "cohort", list(columns))
    return found.overall_att, found.overall_se


def pyfixest_two_stages(file: Path) -> Estimate:
    """Gardner's (2022) estimator, which has imputation's estimate."""
    import pyfixest

    found = pyfixest.did2s(read(file), "y", "~ 0 | unit + time", "~ d", treatment="d", cluster="unit")
    return found.coef().iloc[0], found.se().iloc[0]


def pyfixest_static(file: Path) -> Estimate:
    import pyfixest

    found = pyfixest.feols("y ~ d + x1 | unit + time", read(file), vcov={"CRV1": "unit"})
    return found.coef()["d"], found.se()["d"]


def diff_diff_synthetic(file: Path) -> Estimate:
    import diff_diff

    table = read(file)
    later = sorted(table.time[table.d == 1].unique())
    found = diff_diff.SyntheticDiD(seed=0).fit(table.assign(d=1 * (table.cohort > 0)), "y", "d", "unit", "time", later)
    return found.att, found.se


def moderndid_doubly_robust(file: Path) -> Estimate:
    import moderndid

    roles = {"yname": "y", "tname": "time", "idname": "unit", "gname": "cohort", "xformla": f"~ {' + '.join(BASELINE)}"}
    cells = moderndid.att_gt(read(file), **roles, control_group="notyettreated", boot=False, cband=False)
    found = moderndid.aggte(cells, type="simple")
    return found.overall_att, found.overall_se


def moderndid_dose(file: Path) -> Estimate:
    import moderndid

    found = moderndid.did_multiplegt(read(file), "y", "time", "unit", "dose", effects=8, placebo=3)
    return found.ate.estimate, found.ate.std_error


def counties() -> Any:
    """The shape of a study of Medicaid's expansion: states adopt, and the covariates never change."""
    table = simulated("twfe", n=2600, periods=11, cohorts=4, covariates=4, clusters=46)()
    return table.assign(**table.groupby("unit")[BASELINE].transform("first"))


BASELINE = ["x1", "x2", "x3", "x4"]
IMPUTATION = {"jaxroy": twfe(), "diff-diff": diff_diff("ImputationDiD"), "pyfixest": pyfixest_two_stages}


# Selection models.

MROZ = ["nwifeinc", "educ", "exper", "expersq", "age", "kidslt6", "kidsge6"]
CHOICE = "y ~ x1", "d ~ x1 + z"
CARD = ["exper", "expersq", "black", "smsa", "south"]


def numpy_bootstrap(file: Path, draws: int = 4000) -> Estimate:
    """The plain Roy call's Bayesian bootstrap as a loop, on Card's data, though without the flexible terms.

    A draw solves for the doubly robust LATE, and for the control functions of degree 2 that give the other effects.
    """
    import numpy as np
    from scipy.special import log_ndtr, ndtr

    table, rng = read(file), np.random.default_rng(0)
    y, d, offer = (table[name].to_numpy(float) for name in ("lwage", "college", "nearc4"))
    x = np.column_stack([np.ones(len(y)), table[CARD]])
    z = np.column_stack([x, offer])

    def mills(index: Any, side: Any) -> Any:
        return side * np.exp(-(index**2) / 2 - log_ndtr(side * index)) / np.sqrt(2 * np.pi)

    def probit(columns: Any, chosen: Any, weights: Any, gamma: Any) -> Any:
        while True:
            shock = mills(index := columns @ gamma, 2 * chosen - 1)
            information = (columns.T * (weights * shock * (shock + index))) @ columns
            gamma = gamma + (step := np.linalg.solve(information, columns.T @ (weights * shock)))
            if np.abs(step).max() < 1e-6:
                return gamma

    def regress(columns: Any, target: Any, weights: Any) -> Any:
        return np.linalg.solve((weighted := columns.T * weights) @ columns, weighted @ target)

    starts = probit(x, offer, 1.0, np.zeros(x.shape[1])), probit(z, d, 1.0, np.zeros(z.shape[1]))
    both, found = np.column_stack([y, d]), []
    for weights in (rng.standard_exponential(len(y)) for _ in range(draws)):
        chance = ndtr(x @ probit(x, offer, weights, starts[0]))[:, None]
        without, given = (x @ regress(x, both, weights * (offer == arm)) for arm in (0, 1))
        misses = np.where(offer[:, None], (both - given) / chance, (without - both) / (1 - chance))
        gain, take_up = weights @ (given - without + misses)
        index = z @ probit(z, d, weights, starts[1])
        columns = np.column_stack([x, shock := mills(index, 2 * d - 1), -index * shock])
        gains = columns @ (regress(columns, y, weights * d) - regress(columns, y, weights * (1 - d)))
        found.append([gain / take_up, *(np.average(gains, weights=weights * part) for part in (1, d, 1 - d))])
    lower, median, upper = np.quantile(np.array(found)[:, 0], [0.1587, 0.5, 0.8413])  # a ratio has no moments
    return median, (upper - lower) / 2


def resampled(estimate: Callable[[Any], float]) -> Side:
    """The baseline where no package has the model: statsmodels' fits, on 200 resamples of the rows."""

    def side(file: Path) -> Estimate:
        import numpy as np

        table = read(file)
        return estimate(table), np.std(
            [estimate(table.sample(frac=1, replace=True, random_state=k)) for k in range(200)]
        )

    return side


def two_parts(table: Any) -> float:
    import statsmodels.api as sm
    from scipy.stats import norm

    x, works = sm.add_constant(table[MROZ]), table.hours > 0
    whether = sm.Probit(works, x).fit(disp=0)
    amount = sm.GLM(table.hours[works], x[works], sm.families.Gamma(sm.families.links.Log())).fit()
    slopes = norm.pdf(whether.fittedvalues) * whether.params.educ + whether.predict() * amount.params.educ
    return (slopes * amount.predict(x)).mean()


def dubin_mcfadden(table: Any) -> float:
    import numpy as np
    import statsmodels.api as sm

    chosen = np.column_stack([table.d == name for name in ("none", "a", "b")])
    p = sm.MNLogit(chosen.argmax(axis=1), sm.add_constant(table[["x1", "za", "zb"]].to_numpy())).fit(disp=0).predict()
    x = np.column_stack([np.ones(len(p)), table.x1, np.where(chosen, -np.log(p), p * np.log(p) / (1 - p))])
    y, (base, first, _) = table.y.to_numpy(), chosen.T
    return np.mean(y[first] - sm.OLS(y[base], x[base]).fit().predict(x[first]))


def to_report(file: Path, settings: str = "") -> Estimate:
    """`jaxroy fit`, from the file to the report."""
    from jaxroy.cli import main

    terms = " + ".join(f"x{k + 1}" for k in range(10))
    model = f'kind = "roy"\noutcome = "y ~ {terms}"\nselection = "d ~ {terms} + z"\n{settings}'
    with tempfile.TemporaryDirectory() as folder:
        (config := Path(folder, "fit.toml")).write_text(f"data = '{file}'\n[model]\n{model}\n")
        main(["fit", str(config), "--out", f"{folder}/run"])
        found = read(Path(folder, "run", "effects.csv")).set_index("name").loc["ate"]
    return found["mean"], found["sd"]


COMPARISONS = {
    "imputation_small": Comparison("250 units by 10 periods", simulated("twfe", n=250, covariates=0), IMPUTATION),
    "imputation_large": Comparison(
        "50,000 units by 20 periods, for which pyfixest asks for 47 GiB",
        simulated("twfe", n=50_000, periods=20, cohorts=5, covariates=0),
        {side: IMPUTATION[side] for side in ("jaxroy", "diff-diff")},
        warm=True,
    ),
    "imputation_counties": Comparison(
        "2,600 counties by 11 years in 46 states, with four baseline covariates",
        counties,
        {
            "jaxroy": twfe(f"y ~ {' + '.join(BASELINE)}", cluster="cluster"),
            "diff-diff": diff_diff_by_period,
        },
        warm=True,
    ),
    "doubly_robust": Comparison(
        "the same counties",
        counties,
        {
            "jaxroy": twfe(f"y ~ {' + '.join(BASELINE)}", effect="doubly_robust"),
            "diff-diff": diff_diff("CallawaySantAnna", BASELINE, control_group="not_yet_treated"),
            "moderndid": moderndid_doubly_robust,
        },
        warm=True,
    ),
    "anticipation": Comparison(
        "250 units by 10 periods",
        simulated("twfe", n=250, covariates=0, anticipation=1),
        {
            "jaxroy": twfe(row="att[with anticipation]", anticipation=1),
            "diff-diff": diff_diff("ImputationDiD", anticipation=1),
        },
    ),
    "synthetic": Comparison(
        "6 of 50 units adopt, halfway through 30 periods",
        simulated("twfe", n=50, periods=30, cohorts=1, never=0.88, covariates=0, factor=0.3),
        {"jaxroy": twfe(effect="synthetic"), "diff-diff": diff_diff_synthetic},
        warm=True,
    ),
    "dose": Comparison(
        "1,000 units by 10 periods, with four levels",
        simulated("twfe", n=1000, covariates=0, doses=3),
        {"jaxroy": twfe(row="att_per_dose", cohort=None, dose="dose"), "moderndid": moderndid_dose},
        warm=True,
    ),
    "static_large": Comparison(
        "one effect and a covariate, 50,000 units by 20 periods",
        simulated("twfe", n=50_000, periods=20, cohorts=5),
        {"jaxroy": twfe("y ~ x1", effect="static"), "pyfixest": pyfixest_static},
    ),
    "roy_card": Comparison(
        "Card's 3,010 men",
        example("card"),
        {
            "jaxroy": ours("roy", "late", f"lwage ~ {' + '.join(CARD)}", f"college ~ {' + '.join(CARD)} + nearc4"),
            "NumPy loop": numpy_bootstrap,
        },
        warm=True,
    ),
    "hurdle": Comparison(
        "Mroz's 753 women",
        example("mroz"),
        {
            "jaxroy": ours("hurdle", "marginal[educ]", f"hours ~ {' + '.join(MROZ)}"),
            "statsmodels": resampled(two_parts),
        },
        warm=True,
    ),
    "alternatives": Comparison(
        "3,000 choices among three",
        simulated("roy", n=3000, alternatives=3),
        {
            "jaxroy": ours("roy", "att[a]", "y ~ x1", "d ~ x1 + za + zb", base="none"),
            "statsmodels": resampled(dubin_mcfadden),
        },
        warm=True,
    ),
    "households": Comparison(
        "2,000 households in 3 waves",
        simulated("roy", n=2000, periods=3),
        {"jaxroy": ours("roy", "late", *CHOICE, mundlak="household"), "without it": ours("roy", "late", *CHOICE)},
        warm=True,
    ),
    "progress": Comparison(
        "6,000 rows, with half of the treatments unfinished",
        simulated("roy", n=6000, covariates=1, incomplete=0.5, known_progress=True),
        {"jaxroy": ours("roy", "late", *CHOICE, progress="progress"), "without it": ours("roy", "late", *CHOICE)},
        warm=True,
    ),
    "strata": Comparison(
        "6,000 rows in 300 clusters and 30 strata",
        lambda: simulated("roy", n=6000, covariates=1, clusters=300)().assign(stratum=lambda rows: rows.cluster % 30),
        {
            "jaxroy": ours("roy", "late", *CHOICE, cluster="cluster", strata="stratum"),
            "without it": ours("roy", "late", *CHOICE),
        },
        warm=True,
    ),
    "roy_million": Comparison(
        "1,000,000 rows and 10 covariates, from CSV to report",
        simulated("roy", n=1_000_000, covariates=10),
        {"jaxroy": to_report, "normal likelihood": functools.partial(to_report, settings="nu = inf")},
    ),
}

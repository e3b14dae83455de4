"""A dry run of every grid point and model, so that a bad config is refused before anything compiles."""

import hashlib
from typing import NamedTuple

import pandas as pd

from jaxroy.data.errors import InputError, nearest
from jaxroy.inference.resources import memory_needed
from jaxroy.studies.batch import same_everywhere
from jaxroy.studies.cases import Case, Simulated, generate, make_cases, name_in_part
from jaxroy.studies.plan import Candidate, Plan
from jaxroy.studies.rivals import Rival
from jaxroy.studies.scoring import score_rival

_TRIES = 10  # one unlucky table is a failed replication; this many in a row are a fault of the config


class Preview(NamedTuple):
    digest: str  # of the first table at each grid point, which exposes a generator that has changed
    memory: int  # the most bytes that one replication's draws need
    chains: bool  # whether any model is a likelihood, and so has work for an accelerator


def preflight(plan: Plan) -> Preview:
    digests, memory, names, chains = [], 1, set(), False
    with same_everywhere():
        for point in range(len(plan.points)):
            for candidate in plan.models:
                index, data, cases = _first_sound(plan, point, candidate)
                digests.append(_digest(data))
                if digests[-1] != _digest(generate(plan, point, index)):
                    raise InputError(
                        "The generator gave two different tables for one seed. Use only the seed it is given."
                    )
                fitted = [case for case in cases if isinstance(case, Case)]
                sizes = (memory_needed(case.model, case.settings["chains"], case.settings["draws"]) for case in fitted)
                memory, chains = max(memory, sum(sizes)), chains or not all(case.model.equations for case in fitted)
                names |= {name_in_part(name, case.part) for case in cases for name in case.truth}
    stems = {name.partition("[")[0] for name in names}
    for name in plan.quantities or ():
        if name not in names | stems:
            known = data.truth or [name for case in fitted for name in case.model.dims]
            raise InputError(f"The design gives no true value for the quantity {name!r}. {nearest(name, known)}")
    if not names:
        raise InputError('The generator gives no finite true value. Return some, as in: table, {"ate": 1.0}.')
    return Preview(hashlib.sha256("".join(digests).encode()).hexdigest(), memory, chains)


def _first_sound(plan: Plan, point: int, candidate: Candidate) -> tuple[int, Simulated, list[Case | Rival]]:
    errors = []
    for index in range(_TRIES):
        try:
            data = generate(plan, point, index)
            cases = make_cases(plan, candidate, data)
            for rival in (case for case in cases if isinstance(case, Rival) and case.truth):
                score_rival(rival)
            return index, data, cases
        except Exception as error:
            errors.append(error)
    if not isinstance(errors[0], InputError):
        raise errors[0]  # from the user's generator or estimator, whose traceback they need
    where = [f"model {candidate.name}"] * (len(plan.models) > 1) + [plan.describe(point)] * (len(plan.points) > 1)
    raise InputError(f"With {', '.join(where)}: {errors[0]}" if where else str(errors[0])) from None


def _digest(data: Simulated) -> str:
    """In single precision, since another machine may round the same formula differently."""
    table = data.table.astype(dict.fromkeys(data.table.select_dtypes("floating"), "float32"))
    truth = pd.Series(data.truth, dtype="float32").round(6)
    parts = (pd.util.hash_pandas_object(part).to_numpy().tobytes() for part in (table, truth))
    return hashlib.sha256(b"".join(parts)).hexdigest()

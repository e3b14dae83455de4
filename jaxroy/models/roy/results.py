"""What is made of the draws, whichever estimator gave them. Each adds its own checks and replicates."""

import dataclasses

from jaxroy.models.parts.selection.equation import outcome_log_unit
from jaxroy.models.roy import effects, figures, selection_bias
from jaxroy.models.roy.description import describe, facts
from jaxroy.models.roy.predict import predict
from jaxroy.models.roy.sample import observed
from jaxroy.models.spec import Results

ROY = Results(
    headline=effects.headline,
    effects=effects.effects,
    log_unit=outcome_log_unit,
    predict=predict,
    observed=observed,
    balance=figures.balance_of,
    figures=figures.OF_TWO_ARMS,
    describe=describe,
    facts=facts,
)
HECKMAN = dataclasses.replace(
    ROY, headline=selection_bias.headline, effects=selection_bias.effects, figures=figures.OF_A_SELECTED_SAMPLE
)

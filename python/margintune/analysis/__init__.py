"""The one pipeline from a record to margins and a proposal: `assess`, then `recommend`.

Live tests, passive records, stored runs and log files all go through it.
"""

from margintune.analysis.assessment import Assessment, assess
from margintune.analysis.measurement import (
    Measurement,
    margins_message,
    measure,
    model_message,
    predict,
    response_of,
)
from margintune.analysis.proposal import propose, recommend

__all__ = [
    "Assessment",
    "Measurement",
    "assess",
    "margins_message",
    "measure",
    "model_message",
    "predict",
    "propose",
    "recommend",
    "response_of",
]

"""The three limits that every target has."""

from margintune.target.objective import Objective

GAIN_MARGIN = Objective(
    key="gain_margin",
    figure="gain_margin",
    name="Gain margin",
    metavar="RATIO",
    least=True,
    above=1.0,
)
PHASE_MARGIN = Objective(
    key="phase_margin",
    figure="phase_margin",
    name="Phase margin",
    unit="°",
    metavar="DEGREES",
    least=True,
    above=0.0,
    below=180.0,
)
MAX_SENSITIVITY = Objective(
    key="max_sensitivity",
    figure="max_sensitivity",
    name="Peak sensitivity",
    metavar="MS",
    least=False,
    above=1.0,
)

"""The limits on a loop's predicted `StepFigures`."""

from margintune.target.objective import Objective

MAX_OVERSHOOT = Objective(
    key="max_overshoot",
    figure="overshoot",
    of_response=True,
    name="Overshoot",
    unit=" %",
    metavar="PERCENT",
    least=False,
    above=0.0,
    offset=30.0,  # a measurement's usual error is then about two points
)
MAX_OUTPUT_NOISE = Objective(
    key="max_output_noise",
    figure="output_noise",
    of_response=True,
    name="Output noise",
    metavar="DEVIATION",
    least=False,
    above=0.0,
)

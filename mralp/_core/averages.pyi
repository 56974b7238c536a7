from mralp._core.state import Step

AVERAGE: Step

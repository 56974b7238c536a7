from mralp._core.state import Step

DRAW: Step

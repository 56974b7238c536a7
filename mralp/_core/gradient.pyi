from mralp._core.state import Step

DIFFERENTIATE: Step

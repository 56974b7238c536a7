from mralp._core.state import Step

FACTORISE: Step

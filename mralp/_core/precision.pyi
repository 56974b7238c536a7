from mralp._core.state import Step

COLLECT_SOLUTION: Step
COLLECT_PRECISIONS: Step

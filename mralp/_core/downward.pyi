from mralp._core.state import Step

FIND_MEANS: Step
FIND_REGRESSIONS: Step
FIND_VARIANCES: Step

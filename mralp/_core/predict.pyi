from mralp._core.state import Step

PREDICT: Step
DESCRIBE: Step

from mralp._core.state import Step

ADD_ERRORS: Step
ELIMINATE: Step
ABSORB_DATA: Step

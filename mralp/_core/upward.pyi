from mralp._core.state import Step

ADD_ERRORS: Step
WHITEN_BASIS: Step
ELIMINATE: Step
ABSORB_DATA: Step

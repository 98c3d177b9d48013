from .contrast import hausman as hausman
from .lagrange import lm_tests as lm_tests
from .residuals import moran as moran

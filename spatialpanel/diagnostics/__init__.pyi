from .contrast import hausman as hausman
from .residuals import moran as moran

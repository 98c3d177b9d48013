"""No test may download anything, refresh the stored evidence, or open a window."""

import os

os.environ["SPATIALPANEL_OFFLINE"] = "1"
os.environ["MPLBACKEND"] = "Agg"
os.environ.pop("SPATIALPANEL_REFRESH", None)

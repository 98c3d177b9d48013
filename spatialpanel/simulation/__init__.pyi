from .draws import Simulated as Simulated
from .draws import simulated_panel as simulated_panel

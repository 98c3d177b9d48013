from .draws import Simulated as Simulated
from .draws import simulated_panel as simulated_panel
from .higher_order import simulate_higher_order as simulate_higher_order

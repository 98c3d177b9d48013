from .graphs import circulant as circulant
from .graphs import contiguity as contiguity
from .graphs import from_edges as from_edges
from .graphs import groups as groups
from .graphs import lattice as lattice

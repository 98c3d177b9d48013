from .coevolution import coevolution_equilibrium as coevolution_equilibrium
from .links import LinkFunction as LinkFunction
from .markov import markov_equilibrium as markov_equilibrium
from .stackelberg import stackelberg_equilibrium as stackelberg_equilibrium

from .markov import markov_equilibrium as markov_equilibrium

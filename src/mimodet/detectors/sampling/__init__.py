"""Markov chains over the vectors of symbols."""

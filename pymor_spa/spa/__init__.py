"""Singular perturbation approximation of a model with matrices or operators, in five stages that `driver` runs."""

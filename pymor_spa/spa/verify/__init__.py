"""Stage 5: the intermediate and the reduced model are compared with the original."""

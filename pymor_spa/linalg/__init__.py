"""Matrix kernels that know nothing of systems: scaling, Schur forms, factorizations, precision and threads."""

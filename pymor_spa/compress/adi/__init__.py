"""The low-rank alternating directions implicit (ADI) iteration for Lyapunov equations, and its shifts."""

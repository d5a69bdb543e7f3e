"""The alternating directions implicit (ADI) iteration, for any sparse model that is well damped."""

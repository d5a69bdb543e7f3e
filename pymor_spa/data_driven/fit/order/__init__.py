"""The search for the order of a fit, and the causes of a poor one."""

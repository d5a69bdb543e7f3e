"""Oracles and model builders for the tests and the benchmarks. Import from the modules, so that each stays cheap."""

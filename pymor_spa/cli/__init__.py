"""The `pymor-spa` command."""

from pymor_spa.cli.entry import main

__all__ = ['main']

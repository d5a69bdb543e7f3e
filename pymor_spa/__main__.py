"""Lets `python -m pymor_spa` stand in for the `pymor-spa` command."""

from pymor_spa.cli import main

if __name__ == '__main__':
    raise SystemExit(main())

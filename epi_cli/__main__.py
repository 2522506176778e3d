"""`python -m epi_cli` is the `epi` command."""

from epi_cli.cli.app import main

main()

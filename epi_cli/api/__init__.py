"""The public Python interface. Its names are imported from `epi_cli` itself."""

"""The keys of a config, one module for each section.

The JSON Schema for editors and docs/keys.md are generated from these classes and their docstrings.
"""

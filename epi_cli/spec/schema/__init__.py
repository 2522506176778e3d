"""The keys of a config, one module for each section.

The JSON Schema for editors and the page of keys are generated from these classes and their docstrings.
"""

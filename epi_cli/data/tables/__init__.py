"""From a file or a named source to a table of text, and from its cells to numbers."""

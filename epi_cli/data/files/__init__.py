"""From a file, a URL or a published source to a table of text."""

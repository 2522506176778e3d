"""The `epi` command: arguments in; tables, progress and errors out."""

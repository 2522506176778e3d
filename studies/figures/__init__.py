"""Each study's figures, by their numbers in its thesis."""

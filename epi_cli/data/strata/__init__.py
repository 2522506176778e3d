"""Tables whose rows have the labels of a config's dimensions."""

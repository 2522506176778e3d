"""How figures are laid out, lettered and saved, whatever they show."""

"""What a model implies before it is run: who is infected, R0, equilibria and final size."""

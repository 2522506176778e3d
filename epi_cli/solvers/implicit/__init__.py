"""What needs the Jacobian of the rates: implicit steps, and the endemic state."""

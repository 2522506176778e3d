"""From expression trees to cached machine code, with derivatives."""

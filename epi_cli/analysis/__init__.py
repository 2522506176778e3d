"""What the draws and the model imply."""

"""From a file or a named source to series on the model's clock."""

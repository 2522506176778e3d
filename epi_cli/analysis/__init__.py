"""What draws, paths and models imply: summaries, diagnostics, scores and control."""

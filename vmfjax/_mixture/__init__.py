"""What users call: `Mixture`, the fits, selection, steps and storage."""

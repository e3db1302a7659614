"""From settings and a loaded model to a `Method`: lengths, calibration, fingerprints and `apply`."""

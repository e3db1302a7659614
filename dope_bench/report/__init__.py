"""What runs show: `ranking` reaches the verdicts, `views` words them, and `output` writes the files."""

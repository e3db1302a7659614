"""Reports: `boards` ranks runs, `tables` and `conclusions` put that in words, and `write` makes the files."""

"""The mixed task: one haystack, and questions for several skills. Each skill is a file here."""

"""Suites: methods × tasks from one YAML file, on one loaded model.

`reading` turns the file into a suite, `planning` turns that into jobs, `cost` says what they will take, and
`running` does them. `folder` guards the output folder.
"""

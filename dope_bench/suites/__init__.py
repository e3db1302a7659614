"""Suites: methods × tasks on one loaded model.

`document` reads the file, `Suite` makes jobs of it, `estimate` says what they cost, and `runner` does them.
"""

"""Suites, statistics, the report and the regression gate."""

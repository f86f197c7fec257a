"""The nightly run: every check and experiment, set against a history of earlier nights."""

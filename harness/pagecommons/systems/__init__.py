"""The systems under test, a module each: switch on, read counters."""

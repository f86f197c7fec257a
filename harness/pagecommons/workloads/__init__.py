"""What runs in a guest to be measured, a module each: prepare, run, parse."""

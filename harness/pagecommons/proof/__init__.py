"""Evidence that no read goes wrong: the model checker, faults, the soak, mutants and KUnit."""

"""The database, the terminals and the audit of the workload `tpcc`."""

"""The database, the queries and the answers of the workload `tpch`."""

"""What several workloads share.  Nothing here is a kind of workload itself."""

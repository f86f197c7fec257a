"""What every layer needs: errors, paths, the cache, child processes and messages."""

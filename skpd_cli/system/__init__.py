"""What every layer shares: errors, whole-file writes, CPUs, progress."""

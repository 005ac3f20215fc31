"""What solvers share whose master holds only the totals, and leaves the blocks to batches."""

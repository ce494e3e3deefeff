"""What the methods share: blocks, safe arithmetic, pivots, schedules, and failure as data."""

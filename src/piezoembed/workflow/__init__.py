"""Job files and the work they describe."""

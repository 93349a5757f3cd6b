"""The clock, the memory and the threads of a solve."""

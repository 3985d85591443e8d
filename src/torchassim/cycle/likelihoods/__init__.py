"""One cycle's likelihood of candidate values, and the strategies for computing it."""

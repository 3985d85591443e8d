"""What runs the maths without being part of it: compilation, sharding, chunking, memory limits and argument checks."""

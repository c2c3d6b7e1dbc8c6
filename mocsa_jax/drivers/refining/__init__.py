"""What `refine` does on the host, and the two programs that it calls."""

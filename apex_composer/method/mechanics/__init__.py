"""What lets the method run under FSDP, in 16 bits and in someone else's training loop."""

"""What is sent, and how a receiver's answers are scored."""

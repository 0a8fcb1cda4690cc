"""What takes many runs."""

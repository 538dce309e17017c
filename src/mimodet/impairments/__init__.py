"""What happens to a signal beside the channel and white noise."""

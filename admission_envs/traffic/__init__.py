"""From the times of requests to a model of them."""

"""What rater tells Prometheus."""

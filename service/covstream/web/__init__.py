"""What `covstream serve` answers: the web page, the snapshots as JSON, and the gauges."""

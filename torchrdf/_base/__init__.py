"""What every layer shares: errors, conversion, results and the state of torch."""

"""How a field is called, counted and differentiated."""

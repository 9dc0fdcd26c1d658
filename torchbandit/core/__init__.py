"""What the parts stand on: their base class, the books, and the values that pass between them."""

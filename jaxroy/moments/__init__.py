"""The second engine: estimating equations go in, and independent posterior draws come out. It knows no model."""

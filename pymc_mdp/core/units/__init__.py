"""Which rows form a unit, and what follows from the units' influences, with no design."""

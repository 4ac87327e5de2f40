"""How observations scatter about the field."""

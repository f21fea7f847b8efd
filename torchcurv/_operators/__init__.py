"""Every form in which a user gives a linear operator, brought to one: maps of real batches."""

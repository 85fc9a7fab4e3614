"""The fit of a panel: Newton steps that move the parameters of every unit at once."""

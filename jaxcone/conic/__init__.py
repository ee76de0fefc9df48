"""One cone program: its standard form, equilibration, optimality, verification and sensitivity. No method is here."""

"""CM1, run from the user's own `namelist.input`."""

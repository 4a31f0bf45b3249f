"""WRF, run from the user's own `namelist.input` and `wrfinput` files."""

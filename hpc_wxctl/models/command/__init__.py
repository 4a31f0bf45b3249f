"""Any program that reads and writes netCDF, run in a copy of its folder."""

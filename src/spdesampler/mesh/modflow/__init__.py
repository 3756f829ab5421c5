"""The grids and arrays of MODFLOW 6."""

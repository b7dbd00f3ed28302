"""A writer for each format of results. Those for series have `add(time, mesh, share)`."""

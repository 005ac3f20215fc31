"""What is made of a result: skims, routes, the stored state, the report and the files."""

"""What the checks share: their command line, their data, and the programs that they run."""

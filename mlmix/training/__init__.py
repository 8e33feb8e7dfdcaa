"""Learning mixtures from a database of alignments."""

"""`infer DIR`: a tree for each gene of a folder."""

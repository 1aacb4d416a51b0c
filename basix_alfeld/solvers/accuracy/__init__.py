"""The test of an answer, and the iterative refinement that makes an answer pass it."""

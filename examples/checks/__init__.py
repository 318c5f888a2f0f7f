"""Exact answers, families of random models and a judge, for the tests and the benchmarks."""

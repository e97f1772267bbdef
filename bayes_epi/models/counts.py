"""Reading daily counts, and the people at risk."""

import numpy as np

from bayes_epi.data.table import Table


def read_counts(table: Table, column: str) -> np.ndarray:
    counts = table.numbers(column)
    table.require(column, ~(counts < 0), "the count {} is negative. Correct it, or list it under `missing`")
    table.require(column, ~(counts % 1 > 0), "the count {} is not a whole number. Give counts, not rates")
    return counts


def read_population(table: Table, column: str | None) -> np.ndarray:
    if column is None:
        return np.ones(len(table))
    population = table.numbers(column)
    table.require(column, ~(population <= 0), "a population of {} is not above zero. Correct or empty it")
    return population

"""The same few texts and sets, in every form that a batch can take."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from scipy import sparse

TEXTS = ["one two three four five six", "", "Déjà vu\0 今天上午 " * 3, "!!!", "One two three four five six seven", ""]
NUMBERS = [[1, 2, 3, 100], [], [0], [3, 2, 1, 100, 7], list(range(20, 90)), []]
WORDS = [[f"é{number}" for number in row] for row in NUMBERS]


def with_nulls(rows):
    return [rows[0], None, *rows[2:]]


def sliced(rows, arrow_type=None):
    return pa.array([rows[4], rows[2], *with_nulls(rows), rows[0]], arrow_type)[2:-1]


def chunked(rows, arrow_type=None):
    column = sliced(rows, arrow_type)
    return pa.chunked_array([column[:1], column[:0], column[1:2], column[2:]])


def matrix(rows):
    dense = np.zeros((len(rows), 101))
    for row, columns in enumerate(rows):
        dense[row, columns] = 1
    return sparse.csr_array(dense)


def untidy_matrix(rows):
    """Each row has its columns unsorted and repeated, and a stored zero. The repeats add up to 1."""
    columns = [[*row, 99, *row] for row in rows]
    flat = np.concatenate(columns)
    return sparse.csr_array(((flat != 99) * 0.5, flat, np.cumsum([0, *map(len, columns)])))


_ANY = {
    "tuple": tuple,
    "generator": lambda rows: (row for row in rows),
    "dict values": lambda rows: dict(enumerate(rows)).values(),
    "object array": lambda rows: np.array(rows, object),
    "arrow": pa.array,
    "arrow with nulls": lambda rows: pa.array(with_nulls(rows)),
    "arrow slice": sliced,
    "arrow chunks": chunked,
    "pandas": pd.Series,
    "pandas with nulls": lambda rows: pd.Series(with_nulls(rows)),
    "pandas objects with nulls": lambda rows: pd.Series(with_nulls(rows), dtype=object),
    "pandas reversed": lambda rows: pd.Series(rows[::-1]).iloc[::-1],
    "pandas on arrow": lambda rows: pd.Series(pd.arrays.ArrowExtensionArray(chunked(rows))),
    "polars with nulls": lambda rows: pl.Series(with_nulls(rows)),
    "polars slice": lambda rows: pl.Series([rows[4], *rows, rows[0]])[1:-1],
    "polars chunks": lambda rows: pl.concat([pl.Series(rows[:3]), pl.Series(rows[3:])], rechunk=False),
}
_OF_TEXTS = {
    "numpy strings": np.array,
    "numpy StringDType": lambda rows: np.array(rows, np.dtypes.StringDType()),
    "arrow large_string": lambda rows: chunked(rows, pa.large_string()),
    "arrow string_view": lambda rows: chunked(rows, pa.string_view()),
    "arrow dictionary": lambda rows: sliced(rows).dictionary_encode(),
    "pandas category": lambda rows: pd.Series(with_nulls(rows), dtype="category"),
    "pandas python strings": lambda rows: pd.Series(with_nulls(rows), dtype="string[python]"),
    "polars categorical": lambda rows: pl.Series(with_nulls(rows), dtype=pl.Categorical),
}
_OF_SETS = {
    "sets": lambda rows: [set(row) for row in rows],
    "generators": lambda rows: (iter(row) for row in rows),
    "arrays": lambda rows: [np.array(row) for row in rows],
    "pandas of sets": lambda rows: pd.Series([set(row) for row in rows]),
}
_OF_NUMBERS = {
    "arrow list of uint8": lambda rows: chunked(rows, pa.list_(pa.uint8())),
    "arrow large_list of int32": lambda rows: chunked(rows, pa.large_list(pa.int32())),
    "arrow list_view": lambda rows: chunked(rows, pa.list_view(pa.int64())),
    "csr_matrix": lambda rows: sparse.csr_matrix(matrix(rows)),
    "untidy csr": untidy_matrix,
    "untidy coo": lambda rows: untidy_matrix(rows).tocoo(),
    **{
        layout: lambda rows, layout=layout: matrix(rows).asformat(layout)
        for layout in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
    },
}

BATCHES = {
    f"{contents}, {name}": (rows, convert)
    for contents, rows, forms in [
        ("texts", TEXTS, _ANY | _OF_TEXTS),
        ("numbers", NUMBERS, _ANY | _OF_SETS | _OF_NUMBERS),
        ("words", WORDS, _ANY | _OF_SETS),
    ]
    for name, convert in forms.items()
}
"""By name: the rows as a plain list, and a function that gives them in another form."""

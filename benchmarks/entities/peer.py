"""splink on one of the four tables, from file to file. It runs in an environment of its own.

python peer.py TABLE.csv RATE OUTPUT.csv THRESHOLD...

RATE is the true probability that two random rows match, which a user would have to guess. Each table has comparisons
and blocking rules of its own. They follow splink's advice: a comparison that suits each kind of field, adjustments for
the frequencies of terms, several strict blocking rules, and a round of EM for each of two or three of them. The output
has a column of clusters for each threshold.
"""

import sys
from pathlib import Path

import pandas as pd
import splink.comparison_library as cl
from splink import DuckDBAPI, Linker, SettingsCreator, block_on


def frequent(comparison):
    return comparison.configure(term_frequency_adjustments=True)


def setup(table: str) -> tuple[list, list[tuple[str, ...]], list[tuple[str, ...]]]:
    """Return the comparisons, the blocking rules for prediction, and those for training."""
    if table == "chicago-sites":
        names = [frequent(cl.JaroWinklerAtThresholds(name, [0.95, 0.88, 0.7])) for name in ("site_name", "address")]
        codes = [frequent(cl.ExactMatch("zip")), frequent(cl.LevenshteinAtThresholds("phone", 1))]
        rules = [("phone",), ("site_name",), ("substr(address, 1, 8)",), ("zip", "substr(site_name, 1, 4)")]
        return names + codes, rules, [("phone",), ("address",)]
    if table == "febrl3":
        names = [cl.NameComparison("given_name"), cl.NameComparison("surname")]
        edited = [
            cl.DamerauLevenshteinAtThresholds(name, [1, 2]) for name in ("date_of_birth", "soc_sec_id", "postcode")
        ]
        places = [frequent(cl.JaroWinklerAtThresholds(name, [0.9])) for name in ("address_1", "address_2", "suburb")]
        rules = [("soc_sec_id",), ("given_name",), ("surname",), ("date_of_birth",), ("postcode",)]
        exact = [frequent(cl.ExactMatch(name)) for name in ("street_number", "state")]
        return names + edited + places + exact, rules, [("date_of_birth",), ("postcode",)]
    person = [
        cl.NameComparison("first_name"),
        cl.NameComparison("surname"),
        cl.DateOfBirthComparison("dob", input_is_string=True),
    ]
    if table == "fake-1000":
        rules = [("first_name",), ("surname",), ("dob",), ("email",)]
        return (
            [*person, frequent(cl.ExactMatch("city")), cl.EmailComparison("email")],
            rules,
            [("dob",), ("first_name", "surname")],
        )
    others = [
        cl.PostcodeComparison("postcode_fake"),
        *(frequent(cl.ExactMatch(name)) for name in ("birth_place", "occupation")),
    ]
    rules = [
        ("substr(first_name, 1, 3)", "substr(surname, 1, 4)"),
        ("postcode_fake",),
        ("surname", "dob"),
        ("first_name", "dob"),
    ]
    rules += [
        ("dob", "birth_place"),
        ("surname", "birth_place"),
        ("first_name", "birth_place"),
        ("dob", "substr(postcode_fake, 1, 3)"),
    ]
    return person + others, rules, [("first_name", "surname"), ("dob",)]


def main(path: str, rate: str, output: str, *thresholds: str) -> None:
    frame = pd.read_csv(path, dtype=str).rename(columns=lambda name: name.lower().replace(" ", "_"))
    frame = frame.apply(lambda column: column.str.strip().str.lower()).assign(unique_id=frame.index)
    comparisons, rules, training = setup(Path(path).stem)
    settings = SettingsCreator(
        link_type="dedupe_only",
        comparisons=comparisons,
        blocking_rules_to_generate_predictions=[block_on(*rule) for rule in rules],
        probability_two_random_records_match=float(rate),
    )
    linker = Linker(DuckDBAPI().register(frame), settings)
    linker.training.estimate_u_using_random_sampling(max_pairs=2e6, seed=1)
    for rule in training:
        linker.training.estimate_parameters_using_expectation_maximisation(block_on(*rule))
    pairs = linker.inference.predict(threshold_match_probability=min(map(float, thresholds)))
    for threshold in thresholds:
        clusters = linker.clustering.cluster_pairwise_predictions_at_threshold(pairs, float(threshold))
        frame[threshold] = clusters.as_pandas_dataframe().set_index("unique_id")["cluster_id"]
    frame.to_csv(output, index=False)


if __name__ == "__main__":
    main(*sys.argv[1:])

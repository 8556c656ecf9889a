"""Find the users who rate films most alike.

python examples/similar_users.py [ratings.csv]

The file has a header, and a user, a film and a rating on each row, as MovieLens has. Without one, a few made-up
ratings stand in.
"""

import csv
import sys
from collections import defaultdict

from lshindex import Index

SAMPLE = {
    "user 1": {"Alien": 5, "Solaris": 4, "Metropolis": 3},
    "user 2": {"Alien": 4, "Solaris": 4, "Metropolis": 4},
    "user 3": {"Alien": 1, "Casablanca": 5, "Vertigo": 4},
    "user 4": {"Casablanca": 4, "Vertigo": 5, "Metropolis": 1},
}


def read_ratings(path: str) -> dict[str, dict[str, float]]:
    users: dict[str, dict[str, float]] = defaultdict(dict)
    with open(path, newline="", encoding="utf-8") as file:
        rows = csv.reader(file)
        next(rows)
        for user, film, rating, *_ in rows:
            users[user][film] = float(rating)
    return users


def main() -> None:
    users = read_ratings(sys.argv[1]) if len(sys.argv) > 1 else SAMPLE
    with Index(weighted=True, exact=True) as index:
        index.add_many(users.keys(), users.values())
        for user in list(users)[:10]:
            print(f"{user}:", ", ".join(f"{match.key} ({match.score:.2f})" for match in index.similar(user, k=2)))


if __name__ == "__main__":
    main()

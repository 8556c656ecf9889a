"""Made-up people, and noisy copies of them."""

import random

SYLLABLES = [first + second for first in "bdfgklmnprstvz" for second in "aeiou"]


def people(count, duplicated=0.3, seed=0):
    """Return rows with a field `who`. A town decides its postcode, and some names are far commoner than others."""
    rng = random.Random(seed)

    def name(kinds, syllables):
        number = int(kinds ** rng.random())
        return "".join(random.Random(number * syllables).choices(SYLLABLES, k=syllables)).title()

    def spoiled(value):
        at, draw = rng.randrange(len(value)), rng.random()
        return "" if draw < 0.1 else value[:at] + value[at + 1 :] if draw < 0.3 else value

    rows = []
    for who in range(count):
        town = name(300, 4)
        person = {
            "first": name(200, 2),
            "last": name(3000, 3),
            "born": f"{rng.randint(1930, 2010)}-{rng.randint(1, 12):02}-{rng.randint(1, 28):02}",
            "town": town,
            "postcode": str(random.Random(town).randint(10_000, 99_999)),
            "phone": str(rng.randint(10**8, 10**9)),
        }
        rows.append(person | {"who": who})
        for _ in range(rng.randint(1, 3) if rng.random() < duplicated else 0):
            rows.append({field: spoiled(value) for field, value in person.items()} | {"who": who})
    rng.shuffle(rows)
    return [{"id": f"r{number}"} | row for number, row in enumerate(rows)]

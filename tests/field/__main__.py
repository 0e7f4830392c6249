"""The field scoreboard: `make field`. It prints Markdown tables."""

import argparse
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy; each process keeps to one core

import numpy as np

from tests.field.rigs import CHOICES, PLANTS
from tests.field.scoring import OUTCOMES, RIGHT, RIGHT_REFUSAL, score
from tests.field.tables import REPORTING_SEEDS, table


def row(name, scores):
    counts = Counter(each.outcome for each in scores)
    periods = [each.periods for each in scores if each.outcome == RIGHT]
    times = [f"{time:.0f}" for time in np.percentile(periods, [50, 90])] if periods else ["", ""]
    return [name, len(scores), *(counts[outcome] for outcome in OUTCOMES), *times]


def report(scores):
    def is_plain(each, but=None):
        return all(each.traits[name] == CHOICES[name][0] for name in CHOICES if name != but)

    header = ["Rigs", "Count", *map(str.capitalize, OUTCOMES), "Tu, median", "Tu, 90 %"]
    overall = [row("All", scores), row("Plain throughout", list(filter(is_plain, scores)))]
    overall += [
        row(
            f"Only the {name} is not",
            [each for each in scores if is_plain(each, name) and not is_plain(each)],
        )
        for name in CHOICES
    ]
    by_trait = [
        row(f"{name}: {choice}", [each for each in scores if each.traits[name] == choice])
        for name, choices in {"plant": PLANTS, **CHOICES}.items()
        for choice in choices
    ]
    causes = Counter((each.outcome, each.cause) for each in scores if each.outcome != RIGHT)
    ranked = sorted(causes.items(), key=lambda item: (-OUTCOMES.index(item[0][0]), -item[1]))
    by_cause = [[*key, count] for key, count in ranked]
    tables = [(header, overall), (header, by_trait), (["Outcome", "Cause", "Count"], by_cause)]
    return "\n\n".join(table(*each) for each in tables)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.field", description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=REPORTING_SEEDS, help="the first seed")
    parser.add_argument("--list", action="store_true", help="name each rig that went wrong")
    parser.add_argument("--only", nargs="+", choices=CHOICES, default=(), help="the odd traits")
    parser.add_argument("--declared", action="store_true", help="tell the service each habit")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    scores = []
    with ProcessPoolExecutor() as pool:
        for each in pool.map(partial(score, only=options.only, declared=options.declared), seeds):
            scores.append(each)
            if options.list and each.outcome not in (RIGHT, RIGHT_REFUSAL):
                odd = [v for k, v in each.traits.items() if v != CHOICES.get(k, [None])[0]]
                details = f"{each.outcome}, {each.cause} ({', '.join(odd)}): {each.message}"
                print(f"Seed {each.seed}: {details}", file=sys.stderr)
    print(f"Seeds {options.first} to {scores[-1].seed}\n\n{report(scores)}")


if __name__ == "__main__":
    main()

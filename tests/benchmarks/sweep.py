"""Counts how many of the random models meet what is asked, warn, raise, or are wrong in silence."""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from harness import header, row
from support import hard_models, varied_models

FAMILIES = {'stiff': hard_models.outcome, 'varied': varied_models.outcome}
OUTCOMES = 'met', 'warned', 'raised', 'wrong'


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('count', type=int, nargs='?', default=2000)
    parser.add_argument('--first', type=int, default=0, help='the first seed')
    parser.add_argument('--family', choices=FAMILIES, help='by default both')
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    counts = {family: Counter() for family in ([arguments.family] if arguments.family else FAMILIES)}
    with ProcessPoolExecutor() as pool:
        for family, count in counts.items():
            for seed, (outcome, detail) in zip(seeds, pool.map(FAMILIES[family], seeds), strict=True):
                count[outcome] += 1
                if outcome != 'met':
                    print(family, seed, outcome, detail, flush=True)
    header('AffineModel', *OUTCOMES)
    for family, count in counts.items():
        row(family, *(count[outcome] for outcome in OUTCOMES))


if __name__ == '__main__':
    main()

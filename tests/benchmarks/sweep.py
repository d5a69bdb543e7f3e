"""Counts how many of the hard random models meet their bound, warn, raise, or are wrong in silence."""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from harness import header, row  # isort: skip
from hard_models import outcome


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('count', type=int, nargs='?', default=2000)
    parser.add_argument('--first', type=int, default=0, help='the first seed')
    arguments, counts = parser.parse_args(), Counter()
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor() as pool:
        for seed, (verdict, detail) in zip(seeds, pool.map(outcome, seeds), strict=True):
            counts[verdict] += 1
            if verdict != 'met':
                print(seed, verdict, detail, flush=True)
    verdicts = 'met', 'warned', 'raised', 'wrong'
    header(*verdicts)
    row(*(counts[verdict] for verdict in verdicts))


if __name__ == '__main__':
    main()

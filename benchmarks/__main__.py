"""``python -m benchmarks`` measures speed; ``python -m benchmarks.accuracy``, error rates."""

from .speed import main

if __name__ == "__main__":
    main()

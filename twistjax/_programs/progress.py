"""Long jobs in chunks, driven from Python so that no host callback enters the compiled code."""

from collections.abc import Iterator

from tqdm import tqdm


def chunks(total: int, size: int, unit: str, show: bool) -> Iterator[tuple[int, int]]:
    """Each chunk's start and length. The bar appears once the job has taken a second."""
    with tqdm(total=total, unit=unit, disable=not show, delay=1) as bar:
        for start in range(0, total, size):
            length = min(size, total - start)
            yield start, length
            bar.update(length)


def counter(unit: str, show: bool, label: str | None = None, total: int | None = None) -> tqdm:
    """A bar that the job itself moves on. It must never go back, or tqdm stops drawing it."""
    return tqdm(desc=label, total=total, unit=f" {unit}", disable=not show, delay=1)

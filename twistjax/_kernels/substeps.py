"""Not built yet."""


def substeps() -> None:
    raise NotImplementedError

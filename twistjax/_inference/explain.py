"""Not built yet."""


class Explanation:
    pass


def explain() -> None:
    raise NotImplementedError

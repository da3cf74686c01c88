class Unsolved(Exception): ...


class ExtensiveForm: ...


def solve(*a):
    raise Unsolved

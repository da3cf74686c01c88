"""Workers without the seconds that starting processes takes; test_parallel.py has real ones."""

from concurrent.futures import Future


class StandInCluster:
    """The part of a Dask client that flexcvx uses. Tasks arrive pickled, as they do there."""

    def __init__(self):
        self.tasks = 0
        self.threads = {"first": 1, "second": 1}
        self.homes = []  # the workers that tasks were sent to by name

    def nthreads(self):
        return self.threads

    def submit(self, function, *arguments, **options):
        self.tasks += 1
        self.homes += options.get("workers") or []
        done = Future()
        done.set_result(function(*(a.result() if isinstance(a, Future) else a for a in arguments)))
        return done

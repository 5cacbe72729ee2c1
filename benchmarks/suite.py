"""What asv tracks. Every `setup` warms the JIT, and every ``peakmem_`` includes the inputs."""

import numpy as np

import mdr_bench as mb

from . import cases, yardsticks

ACTIONS = [1_000, 10_000, 100_000, 1_000_000]
ESTIMATORS = ["dm", "ips", "dr", "mips", "mdr"]


class _Timed:
    """Times, and measures the memory of, whatever `build` returns."""

    rounds, repeat, warmup_time, timeout = 1, (3, 9, 0.5), 0, 300

    def setup(self, *parameters):
        self.run = self.build(*parameters)
        self.run()

    def time_run(self, *parameters):
        self.run()

    def peakmem_run(self, *parameters):
        self.run()


class Kernels(_Timed):
    """Each kernel on 128 rows."""

    param_names, params = ("n_actions", "kernel"), (ACTIONS[:3], list(cases.OVER_ACTIONS))

    def build(self, n_actions, kernel):
        return cases.CASES[kernel](cases.Data(128, n_actions))[0]


class KernelsOverRows(_Timed):
    param_names = ("n_rows", "kernel")
    params = ([1_000, 10_000, 100_000], [*cases.OVER_ROWS, "weights_softmax"])

    def build(self, n_rows, kernel):
        return cases.CASES[kernel](cases.Data(n_rows, 1_000))[0]


class KernelsOverDimensions(_Timed):
    param_names, params = (
        ("embedding_dims", "kernel"),
        ([1, 3, 20], ["weights_dense", "weights_softmax"]),
    )

    def build(self, embedding_dims, kernel):
        return cases.CASES[kernel](cases.Data(512, 10_000, embedding_dims))[0]


class Evaluation(_Timed):
    """`evaluate` with ridge and the paper's five estimators, in the paper's world."""

    param_names, params = ("n_actions", "n_rows"), (ACTIONS, [500, 2_000])

    def build(self, n_actions, n_rows):
        inputs = vars(mb.Simulator(n_actions=n_actions).sample(n_rows))
        return lambda: mb.evaluate(**inputs)


class Accuracy:
    """The MSE over ten logs of 5,000 rows."""

    param_names, params, timeout = ("n_actions", "estimator"), (ACTIONS[:3], ESTIMATORS), 600

    def setup_cache(self):
        return {n_actions: self.errors(n_actions) for n_actions in self.params[0]}

    def errors(self, n_actions):
        world = mb.Simulator(n_actions=n_actions)
        results = [mb.evaluate(**vars(world.sample(5_000, seed))) for seed in range(10)]
        return {name: [r[name].value - world.value() for r in results] for name in ESTIMATORS}

    def track_mse(self, errors, n_actions, estimator):
        return float(np.mean(np.square(errors[n_actions][estimator])))

    track_mse.unit = "squared reward"


class Limits:
    """Our time over a yardstick's in the same run, so lower is better."""

    param_names, params, timeout = ("n_actions",), (ACTIONS[:3],), 300

    def track_time_over_memory_read(self, n_actions):
        data = cases.Data(30_000_000 // n_actions, n_actions)
        return float(np.divide(*yardsticks.fastest(*yardsticks.dense_contest(data))))

    def track_time_over_numpy(self, n_actions):
        data = cases.Data(30_000_000 // n_actions, n_actions)
        return float(np.divide(*yardsticks.fastest(*yardsticks.softmax_contest(data))))

    track_time_over_memory_read.unit = track_time_over_numpy.unit = "ratio"


class Startup:
    rounds, repeat, number, warmup_time, timeout = 1, 2, 1, 0, 300

    def timeraw_import(self):
        return "import mdr_bench"

    def timeraw_import_evaluate(self):
        return "from mdr_bench import evaluate"

    def timeraw_first_compile(self):
        """The first replication on a machine, with nothing in Numba's cache."""
        return """
        import os, tempfile
        with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
            import mdr_bench as mb
            mb.evaluate(**vars(mb.Simulator().sample(1000)))
        """

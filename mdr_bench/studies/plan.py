"""Check a request in full, and turn it into the studies to run."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mdr_bench.report.study_table import setting_text
from mdr_bench.studies.catalog import STUDIES, default_values, listed, settings_of, typed, unknown
from mdr_bench.studies.method import Method
from mdr_bench.studies.replication import Replication, Source, TrueValue, WorldSpec
from mdr_bench.worlds.labels import LabelWorld


@dataclass(frozen=True)
class Plan:
    """One study: `sweep` takes each of `values`, and the other settings stay `fixed`."""

    name: str
    sweep: str
    values: tuple[float, ...]
    fixed: dict[str, Any]
    method: Method
    source: Source | None = None
    description: str = ""

    def task(self, value: float, seed: int | None) -> TrueValue | Replication:
        """Return the task of one replication, or with no seed that of the true value."""
        settings = self.fixed | {self.sweep: value}
        n_samples = int(settings.pop("n_samples"))
        world = WorldSpec(tuple(sorted(settings.items())), self.source)
        where = f"at {self.sweep}={setting_text(value)}"
        if seed is None:
            return TrueValue(world, where)
        return Replication(world, f"{where}, seed {seed}", n_samples, seed, self.method)

    def identity(self) -> dict[str, Any]:
        """Return all that the numbers depend on, other than the value and the seed."""
        data = {"data": self.source.digest} if self.source else {}
        return {
            "study": self.name,
            "sweep": self.sweep,
            "settings": self.fixed,
            "model": self.method.describe_model(),
            "estimators": list(self.method.names),
            "fingerprints": self.method.fingerprints | data,
        }

    def notes(self) -> dict[str, Any]:
        """Return what run.json tells a reader beside the identity."""
        if self.source is None:
            return {}
        return {"data": {"description": self.description, "labels": self.source.labels}}


def plan_studies(
    study: str,
    method: Method,
    *,
    values: Iterable[float] | None,
    settings: Mapping[str, Any],
    sweep: str | None,
    data: str | os.PathLike[str] | None,
    labels: str | int | None,
) -> list[Plan]:
    """Return the one study that is named, or all eleven."""
    if study == "labels":
        sweep = sweep or "n_samples"
        points, fixed = _points("labels", sweep, values, settings)
        source, description = _source(data, None if labels is None else str(labels))
        name = study if sweep == "n_samples" else f"labels_{sweep}"
        return [_checked(Plan(name, sweep, points, fixed, method, source, description))]
    if study != "all" and study not in settings_of("simulator"):
        raise unknown("study", study, [*STUDIES, "all", "labels", *settings_of("simulator")])
    for option, given in (("data", data), ("labels", labels), ("sweep", sweep)):
        if given is not None:
            raise ValueError(f"--{option} belongs to the study labels, not to {study}")
    if study != "all":
        return [
            _checked(Plan(study, study, *_points("simulator", study, values, settings), method))
        ]
    if values is not None:
        raise ValueError("--values belongs to one study, not to all")
    plans = []
    for name in STUDIES:
        others = {key: value for key, value in settings.items() if key != name}
        plans.append(_checked(Plan(name, name, *_points("simulator", name, None, others), method)))
    return plans


def _points(
    world: str, sweep: str, values: Iterable[float] | None, given: Mapping[str, Any]
) -> tuple[tuple[float, ...], dict[str, Any]]:
    known = settings_of(world)
    for name in (sweep, *given):
        if name not in known:
            raise unknown("setting", name, known)
    if sweep in given:
        raise ValueError(f"this study sweeps {sweep}, so give it with --values")
    fixed = {name: setting.default for name, setting in known.items() if name != sweep}
    fixed |= {name: typed(name, known[name].kind, value) for name, value in given.items()}
    values = default_values(world, sweep, fixed) if values is None else values
    points = {typed(sweep, known[sweep].kind, value) for value in listed(values, "values")}
    return tuple(sorted(points)), fixed


def _source(data: str | os.PathLike[str] | None, labels: str | None) -> tuple[Source, str]:
    dataset = LabelWorld(data, labels=labels).dataset
    # Workers on a cluster have working folders of their own.
    if labels is not None and labels.lower().endswith(".xml"):
        labels = os.path.abspath(labels)
    path = None if data is None else os.path.abspath(data)
    return Source(path, labels, dataset.digest), dataset.describe()


def _checked(plan: Plan) -> Plan:
    for value in plan.values:
        task = plan.task(value, None)
        try:
            task.world.build()
        except ValueError as error:
            raise ValueError(f"{task.where}: {error}") from None
    return plan

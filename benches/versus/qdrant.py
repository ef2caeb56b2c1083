"""Qdrant's side of `vectors.rs`, whose files are in the directory that is the one argument.

Qdrant gets an index on the filter's field, and is tried with plain, byte and binary vectors. For
each filter, the quickest setting that reaches the recall is the one reported.
"""

import json
import statistics
import sys
import time
from array import array
from dataclasses import dataclass
from pathlib import Path

import qdrant_edge as qdrant

RECALL = 0.99
TOP = 10
BATCH = 1000
WIDTHS = [16, 24, 32, 48, 64, 96, 128, 192, 256, 512]
OVERSAMPLINGS = [1.0, 2.0, 4.0, 8.0, 16.0]

Quantization = qdrant.ScalarQuantizationConfig | qdrant.BinaryQuantizationConfig | None


@dataclass
class Task:
    dimensions: int
    # Each vector's number below 1,000, which the filters compare.
    shares: list[int]
    kept: list[int]
    queries: list[list[float]]
    # For each query and then each filter, the true neighbours.
    nearest: list[list[list[int]]]


@dataclass(order=True)
class Result:
    micros: float
    recall: float
    setting: str


def row(measure: str, result: str) -> None:
    print(f"| {measure} | {result} |", flush=True)


def load(
    task: Task, vectors: "array[float]", path: Path, quantization: Quantization
) -> qdrant.EdgeShard:
    path.mkdir()
    parameters = qdrant.EdgeVectorParams(size=task.dimensions, distance=qdrant.Distance.Cosine)
    config = qdrant.EdgeConfig(
        vectors=parameters,
        quantization_config=quantization,
        optimizers=qdrant.EdgeOptimizersConfig(default_segment_number=1),
    )
    shard = qdrant.EdgeShard.create(str(path), config)
    index = qdrant.UpdateOperation.create_field_index("share", qdrant.PayloadSchemaType.Integer)
    shard.update(index)

    def point(number: int) -> qdrant.Point:
        vector = vectors[number * task.dimensions : (number + 1) * task.dimensions]
        return qdrant.Point(number, vector.tolist(), {"share": task.shares[number]})

    # Making the points is Python's work, and is not timed.
    loading = 0.0
    count = len(task.shares)
    for first in range(0, count, BATCH):
        points = [point(number) for number in range(first, min(first + BATCH, count))]
        upsert = qdrant.UpdateOperation.upsert_points(points)
        started = time.perf_counter()
        shard.update(upsert)
        loading += time.perf_counter() - started
    started = time.perf_counter()
    while shard.optimize():
        pass
    indexing = time.perf_counter() - started
    row(f"Qdrant, {path.name}", f"searchable after {loading:.1f} s, indexed {indexing:.1f} s later")
    return shard


def measure(
    task: Task, shard: qdrant.EdgeShard, place: int, parameters: qdrant.SearchParams
) -> tuple[float, float]:
    """The median time in microseconds, and the recall, under the filter at `place`."""
    kept = task.kept[place]
    below = qdrant.FieldCondition("share", range=qdrant.RangeFloat(lt=kept))
    condition = qdrant.Filter(must=[below]) if kept < 1000 else None
    requests = [
        qdrant.SearchRequest(
            query=qdrant.Query.Nearest(query), limit=TOP, filter=condition, params=parameters
        )
        for query in task.queries
    ]
    right = 0
    for request, nearest in zip(requests, task.nearest, strict=True):
        right += sum(hit.id in nearest[place] for hit in shard.search(request))
    recall = right / (TOP * len(requests))
    if recall < RECALL:
        return float("inf"), recall
    times = []
    for request in requests * 2:
        started = time.perf_counter()
        shard.search(request)
        times.append(time.perf_counter() - started)
    return statistics.median(times) * 1e6, recall


def quickest(task: Task, shard: qdrant.EdgeShard, place: int, name: str) -> Result:
    results = []
    for oversampling in OVERSAMPLINGS[:1] if name == "plain" else OVERSAMPLINGS:
        rescoring = qdrant.QuantizationSearchParams(rescore=True, oversampling=oversampling)
        for width in WIDTHS:
            parameters = qdrant.SearchParams(hnsw_ef=width, quantization=rescoring)
            micros, recall = measure(task, shard, place, parameters)
            setting = f"{name}, width {width}, oversampling {oversampling:g}"
            results.append(Result(micros, recall, setting))
            if recall >= RECALL:
                break
    return min(results)


def main() -> None:
    directory = Path(sys.argv[1])
    task = Task(**json.loads((directory / "task.json").read_text()))
    vectors = array("f", (directory / "vectors.f32").read_bytes())
    quantizations: dict[str, Quantization] = {
        "plain": None,
        "bytes": qdrant.ScalarQuantizationConfig(qdrant.ScalarType.Int8, always_ram=True),
        "binary": qdrant.BinaryQuantizationConfig(always_ram=True),
    }
    results: list[list[Result]] = [[] for _ in task.kept]
    for name, quantization in quantizations.items():
        shard = load(task, vectors, directory / name, quantization)
        for place, of_filter in enumerate(results):
            of_filter.append(quickest(task, shard, place, name))
        shard.close()
    for kept, of_filter in zip(task.kept, results, strict=True):
        best = min(of_filter)
        figures = f"{best.micros:.0f} µs at a recall of {best.recall:.3f} ({best.setting})"
        row(f"Qdrant, keeping {kept / 10:g}%", f"{figures}; plain {of_filter[0].micros:.0f} µs")


if __name__ == "__main__":
    main()

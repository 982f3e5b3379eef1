import os
import shutil
import tempfile

import prometheus_client as prometheus

from caraway.cli.serving import _folder_for_metrics
from caraway.web.metrics import BOUNDS, FOLDER_VARIABLE, RECORD, Metrics


def samples(collector):
    found = (sample for metric in collector.collect() for sample in metric.samples)
    return {(each.name, *sorted(each.labels.items())): each.value for each in found if "_created" not in each.name}


def test_workers_add_up_to_what_prometheus_client_counts(tmp_path):
    registry, workers = prometheus.CollectorRegistry(), [Metrics(str(tmp_path)) for _ in range(3)]
    requests = prometheus.Counter("caraway_requests", "", ["method", "route", "status"], registry=registry)
    times = prometheus.Histogram("caraway_request_seconds", "", ["method", "route"], registry=registry, buckets=BOUNDS)
    for number, seconds in enumerate([2.0**power for power in range(-10, 6)] * 2 + [0.5, 2.5, 10]):
        labels = "GET", f"/{number % 4}", 200 + number % 5
        workers[number % 3].count(*labels, seconds)
        requests.labels(*labels).inc()
        times.labels(*labels[:2]).observe(seconds)
    (tmp_path / "cut short.counts").write_bytes(bytes(RECORD.size) + b"GET")
    assert [samples(worker) for worker in workers] == [samples(registry)] * 3


def test_every_route_fits_in_a_record(lite):
    assert max(len(f"OPTIONS {path} 200") for path in lite.http.app.openapi()["paths"]) < 192


def test_a_worker_whose_folder_is_removed_reports_its_own_counts(tmp_path):
    worker = Metrics(str(tmp_path))
    shutil.rmtree(tmp_path)
    worker.count("GET", "/health", 200, 0.1)
    assert b'caraway_requests_total{method="GET",route="/health",status="200"} 1.0' in worker.text()


def test_the_server_starts_without_a_temporary_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    monkeypatch.delenv(FOLDER_VARIABLE, raising=False)
    with _folder_for_metrics():
        assert FOLDER_VARIABLE not in os.environ
    assert "only the worker that answers" in capsys.readouterr().out

"""Prometheus metrics, and the health checks for supervisors and orchestrators."""

import math
from collections.abc import Iterator

import numpy as np
from fastapi import APIRouter, Depends, Response
from fastapi.responses import JSONResponse
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from controller_service.exchange.hub import Hub
from controller_service.exchange.quality import LIMITS
from controller_service.exchange.timing_statistics import SPANS
from controller_service.scan.layout import COMMAND_DELAY
from controller_service.web.context import Site, SiteDependency, identify_caller
from controller_service.web.inputs import input_health
from controller_service.web.readings import is_linked
from controller_service.web.schemas import Health
from surgeline_core.realtime.histogram import EDGES
from surgeline_core.tags import Quality

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
# The buckets: five in each decade from 1 µs to 1 s. They are positions in EDGES, so their counts are exact.
_BUCKETS = np.flatnonzero((EDGES > 0.99e-6) & (EDGES < 1.01))[::40]
_FIELD_GROUPS = ("Sensors", "Commands", "Inputs", "Outputs")
_PROCESS_GROUPS = (*_FIELD_GROUPS, "Setpoints", "Control", "Estimates", "Protection", "TestRatios", "Tuning")

router = APIRouter()


def _why_unhealthy(hub: Hub) -> str | None:
    if hub.stale:
        return "the scan has not started yet" if hub.latest is None else "the scan has stopped"
    return None


def _why_not_ready(hub: Hub) -> str | None:
    if problem := _why_unhealthy(hub):
        return problem
    return None if is_linked(hub) else "there is no link to the plant"


def _health_response(problem: str | None) -> JSONResponse:
    return JSONResponse({"status": problem or "ok"}, 503 if problem else 200)


@router.api_route("/healthz", methods=["HEAD"], include_in_schema=False)
@router.get("/healthz", response_model=Health, responses={503: {"model": Health}})
async def healthz(site: SiteDependency) -> JSONResponse:
    """200 while the scan runs."""
    return _health_response(_why_unhealthy(site.hub))


@router.api_route("/readyz", methods=["HEAD"], include_in_schema=False)
@router.get("/readyz", response_model=Health, responses={503: {"model": Health}})
async def readyz(site: SiteDependency) -> JSONResponse:
    """200 while the scan runs and reaches the plant."""
    return _health_response(_why_not_ready(site.hub))


class _Collector:
    """A Prometheus collector of the controller's metrics."""

    def __init__(self, site: Site) -> None:
        self._hub = site.hub
        self._plant = site.displays.plant

    def collect(self) -> Iterator[Metric]:
        hub, plant = self._hub, self._plant
        info = GaugeMetricFamily("surgeline_info", "The version and the plant", labels=["version", "model"])
        info.add_metric([plant.version, plant.model], 1)
        yield info
        yield GaugeMetricFamily("surgeline_scan_running", "As /healthz", float(not _why_unhealthy(hub)))
        yield GaugeMetricFamily("surgeline_plant_linked", "As /readyz", float(not _why_not_ready(hub)))
        yield GaugeMetricFamily("surgeline_start_time_seconds", "When the scan started", hub.run.started)
        yield CounterMetricFamily("surgeline_supervisor_restarts", "Restarts of this process", hub.run.restarts)
        yield CounterMetricFamily("surgeline_lost_rows", "Scans whose telemetry was lost", hub.lost_rows)
        yield from self._timing()
        yield from self._alarms()
        # Stale values are left out: a graph then has a gap, and not a flat line that looks like a steady plant.
        if hub.latest is not None and not hub.stale:
            yield from self._values(hub.latest.tolist())
            yield from self._field_tags()
            yield from self._interlocks()

    def _timing(self) -> Iterator[Metric]:
        timing = self._hub.timing
        yield GaugeMetricFamily("surgeline_scan_period_seconds", "The configured period", timing.period)
        yield CounterMetricFamily("surgeline_scans", "Scans that ran", timing.scans)
        yield CounterMetricFamily("surgeline_missed_scans", "Scans that were skipped", timing.missed)
        yield CounterMetricFamily("surgeline_failed_exchanges", "Scans with no answer", timing.failed_exchanges)
        for span, histogram in timing.histograms.items():
            cumulative = np.cumsum(histogram.counts).tolist()
            buckets = [*((f"{EDGES[i]:.3g}", cumulative[i]) for i in _BUCKETS), ("+Inf", cumulative[-1])]
            yield HistogramMetricFamily(f"surgeline_scan_{span}_seconds", SPANS[span], buckets, histogram.sum)
            yield GaugeMetricFamily(f"surgeline_scan_{span}_max_seconds", f"{SPANS[span]}, worst", histogram.max)

    def _alarms(self) -> Iterator[Metric]:
        labels = ["alarm", "priority"]
        active = GaugeMetricFamily("surgeline_alarm_active", "1 while the alarm is active", labels=labels)
        waiting = GaugeMetricFamily("surgeline_alarm_unacknowledged", "1 until it is acknowledged", labels=labels)
        for state in self._hub.alarms.values():
            names = [state.alarm.name, state.alarm.severity.name.lower()]
            active.add_metric(names, state.active)
            waiting.add_metric(names, not state.acknowledged)
        yield from (active, waiting)

    def _values(self, latest: list[float]) -> Iterator[Metric]:
        hub = self._hub
        values = GaugeMetricFamily("surgeline_tag", "A tag's value; NaN if it cannot be used", labels=["tag", "unit"])
        for tag in (tag for tag in hub.public_tags if tag.name.partition(".")[0] in _PROCESS_GROUPS):
            value = latest[hub.index[tag.name]]
            if tag.choices:
                name = tag.name.partition(".")[2]
                states = GaugeMetricFamily(f"surgeline_{name}", f"{tag.description}; 1 if present", labels=[name])
                for place, choice in enumerate(tag.choices):
                    states.add_metric([choice], place == value)
                yield states
            else:
                # A saturated reading keeps its value. With NaN, an alert on a high pressure would clear at saturation.
                quality = hub.quality(tag.name)
                usable = quality is Quality.GOOD or quality in LIMITS
                shown = value / tag.dimension.scale if usable else math.nan
                values.add_metric([tag.name, tag.dimension.display], shown)
        yield values
        delay = latest[hub.index[COMMAND_DELAY]]
        yield GaugeMetricFamily("surgeline_command_delay_seconds", "How late commands act", delay)

    def _field_tags(self) -> Iterator[Metric]:
        hub = self._hub
        qualities = GaugeMetricFamily("surgeline_tag_quality", "1 for the present one", labels=["tag", "quality"])
        labels = GaugeMetricFamily("surgeline_tag_label", "The instrument's name on the rig", labels=["tag", "label"])
        for tag in (tag for tag in hub.public_tags if tag.name.partition(".")[0] in _FIELD_GROUPS):
            qualities.add_metric([tag.name, hub.quality(tag.name).name.lower()], 1)
            if tag.label:
                labels.add_metric([tag.name, tag.label], 1)
        yield from (qualities, labels)

    def _interlocks(self) -> Iterator[Metric]:
        healthy = GaugeMetricFamily("surgeline_input_healthy", "1 while its interlocks are met", labels=["tag"])
        health = input_health(self._hub)
        for tag in (info.tag for info in self._plant.inputs if info.interlocks):
            healthy.add_metric([tag], bool(health[tag].healthy))
        blocks = GaugeMetricFamily("surgeline_start_block", "1 for each cause that blocks a start", labels=["cause"])
        for cause in self._hub.start_blocks:
            blocks.add_metric([cause], 1)
        yield from (healthy, blocks)


@router.get("/metrics", response_class=Response, dependencies=[Depends(identify_caller)])
async def metrics(site: SiteDependency) -> Response:
    """Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(_Collector(site))
    ProcessCollector(registry=registry)
    return Response(generate_latest(registry), media_type=CONTENT_TYPE)

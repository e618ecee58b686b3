"""Inserts a counter with Axibase's own client, and prints answers as JSON lines. Usage: send_atsd.py URL TOKEN"""

import json
import sys
import time
from datetime import UTC, datetime

from atsd_client import connect_url, models
from atsd_client.exceptions import ServerException
from atsd_client.services import CommandsService, SeriesService


def show(service: SeriesService, series: models.SeriesFilter, stages: models.TransformationFilter) -> None:
    query = models.SeriesQuery(
        series,
        models.EntityFilter("web-*"),
        models.DateFilter(end_date="now", interval={"count": 1, "unit": "HOUR"}),
        control_filter=models.ControlFilter(),
        transformation_filter=stages,
    )
    found = service.query(query)
    print(json.dumps([{"entity": one.entity, "tags": one.tags, "values": one.values()} for one in found]))


def main(url: str, token: str) -> None:
    connection = connect_url(url, "anyone", token)
    service, start = SeriesService(connection), int(time.time()) - 12
    counter = models.Series("Web-1", "sent", tags={"Port": "Größe"})
    # It jumps, restarts and stalls.
    for step, value in enumerate([1000, 1020, 1380, 5, 5]):
        counter.add_samples(models.Sample(value, datetime.fromtimestamp(start + 2 * step, UTC)))
    service.insert(counter)

    per_second = models.Rate()
    per_second.set_period(1, "SECOND")
    sent = models.SeriesFilter("sent")
    show(service, sent, models.TransformationFilter(rate=per_second))
    whole = models.Aggregate({"count": 1, "unit": "HOUR", "align": "END_TIME"}, ["SUM"])
    show(service, sent, models.TransformationFilter(group=models.Group("MAX"), rate=models.Rate(), aggregate=whole))

    print(json.dumps(CommandsService(connection).send_commands("series e:web-1 m:other=1")))
    try:
        show(service, models.SeriesFilter("sent", tag_expression="true"), models.TransformationFilter())
    except ServerException as refusal:
        print(json.dumps(refusal.content))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2])
